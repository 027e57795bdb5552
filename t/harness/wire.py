"""Sockets, and a strict reader of HTTP/1 messages for both ends of them."""

import json
import re
import select
import socket
import ssl
import struct

from .wait import TIMEOUT
from .workspace import LOOPBACK

FIELD = re.compile(r"([!#$%&'*+.^_`|~0-9A-Za-z-]+):[ \t]*([^\0\r\n]*?)[ \t]*")


class ProtocolError(AssertionError):
    """The peer sent something that is not HTTP."""


class Closed(ConnectionError):
    """The peer closed before the expected bytes arrived."""


def as_bytes(data):
    return data.encode() if isinstance(data, str) else bytes(data)


def chunked(*pieces, trailers=None, last=True):
    """The pieces in chunked encoding."""
    body = b"".join(b"%x\r\n%s\r\n" % (len(piece), piece) for piece in map(as_bytes, pieces) if piece)
    return body + b"0\r\n" + Headers(trailers).encode() if last else body


class Headers:
    """Fields in order, found by name in any case. A value of None stands for "do not send this"."""

    def __init__(self, fields=None):
        self.fields = list(fields.items() if hasattr(fields, "items") else fields or ())

    def get_all(self, name):
        return [value for key, value in self.fields if key.lower() == name.lower()]

    def get(self, name, default=None):
        return self[name] if name in self else default

    def __getitem__(self, name):
        if name not in self:
            raise KeyError(f"{name} is not in {self}")
        return ", ".join(str(value) for value in self.get_all(name))

    def __contains__(self, name):
        return bool(self.get_all(name))

    def __iter__(self):
        return (name for name, _ in self.fields)

    def __len__(self):
        return len(self.fields)

    def __repr__(self):
        return repr(self.fields)

    def items(self):
        return list(self.fields)

    def has_token(self, name, token):
        return token in re.split(r"\s*,\s*", self.get(name, "").lower())

    def frame(self, body, in_chunks, trailers=None):
        """Adds the field that frames `body`, unless there is one, and returns the bytes to send."""
        if in_chunks or trailers or isinstance(body, (list, tuple)):
            if "Transfer-Encoding" not in self:
                self.fields.append(("Transfer-Encoding", "chunked"))
            return chunked(*(body if isinstance(body, (list, tuple)) else [body or b""]), trailers=trailers)
        if body is not None and "Content-Length" not in self and "Transfer-Encoding" not in self:
            self.fields.append(("Content-Length", len(as_bytes(body))))
        return as_bytes(body or b"")

    def encode(self):
        lines = (as_bytes(name) + b": " + (value if isinstance(value, bytes) else str(value).encode()) + b"\r\n"
                 for name, value in self.fields if value is not None)
        return b"".join(lines) + b"\r\n"


class Message:
    def __init__(self, connection, version):
        self.connection = connection
        self.version = version
        self.headers = connection.read_fields()
        self.body = b""
        self.chunks = []
        self.trailers = Headers()
        lengths, codings = self.headers.get_all("Content-Length"), self.headers.get_all("Transfer-Encoding")
        if len(lengths + codings) > 1 or not all(re.fullmatch("[0-9]+", length) for length in lengths):
            raise ProtocolError(f"ambiguous framing: {self.headers}")
        if codings and (version == "1.0" or codings[0].lower() != "chunked"):
            raise ProtocolError(f"Transfer-Encoding: {codings[0]} in HTTP/{version}")

    @property
    def text(self):
        return self.body.decode(errors="replace")

    def json(self):
        return json.loads(self.body)

    def read_chunk(self):
        """The next chunk of a chunked body, or b"" once the last one and the trailers have been read."""
        line = self.connection.read_line()
        size = re.fullmatch(r"([0-9A-Fa-f]+)(;.*)?", line)
        if not size:
            raise ProtocolError(f"bad chunk size: {line!r}")
        chunk = self.connection.read(int(size[1], 16))
        if not chunk:
            self.trailers = self.connection.read_fields()
        elif self.connection.read(2) != b"\r\n":
            raise ProtocolError("a chunk does not end in CRLF")
        else:
            self.chunks.append(chunk)
        return chunk

    def read_body(self):
        """Reads what is left of the body, and returns the whole of it."""
        if "Transfer-Encoding" in self.headers:
            while self.read_chunk():
                pass
            self.body = b"".join(self.chunks)
        elif "Content-Length" in self.headers:
            self.body = self.connection.read(int(self.headers["Content-Length"]))
        elif isinstance(self, Response):
            self.body = self.connection.read_all()
        return self.body


class Response(Message):
    def __init__(self, connection):
        line = connection.read_line()
        parts = re.fullmatch(r"HTTP/(1\.[01]) ([0-9]{3})(?: (.*))?", line)
        if not parts:
            raise ProtocolError(f"bad status line: {line!r}")
        self.status, self.reason = int(parts[2]), parts[3] or ""
        self.interim = []
        super().__init__(connection, parts[1])

    def __repr__(self):
        return f"<{self.status} {self.headers} {self.body[:200]!r}>"


class Connection:
    """One end of a stream socket, with a read buffer."""

    def __init__(self, sock):
        self.socket = sock
        self.buffer = bytearray()
        sock.settimeout(TIMEOUT)
        if sock.family != socket.AF_UNIX:
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def start_tls(self, context, sni=None, session=None):
        self.socket = context.wrap_socket(self.socket, server_hostname=sni, session=session)
        return self

    def send(self, data):
        self.socket.sendall(as_bytes(data))
        return self

    def _fill(self):
        data = self.socket.recv(256 * 1024)
        self.buffer += data
        return bool(data)

    def _take(self, count):
        data = bytes(self.buffer[:count])
        del self.buffer[:count]
        return data

    def read_some(self):
        """Whatever arrives next; b"" at the end of the stream."""
        if not self.buffer:
            self._fill()
        return self._take(len(self.buffer))

    def read(self, count):
        while len(self.buffer) < count:
            if not self._fill():
                raise Closed(f"closed after {len(self.buffer)} of {count} bytes")
        return self._take(count)

    def read_until(self, marker):
        """Everything up to and including `marker`."""
        marker, start = as_bytes(marker), 0
        while (found := self.buffer.find(marker, start)) < 0:
            start = max(0, len(self.buffer) - len(marker))
            if not self._fill():
                raise Closed(f"closed before {marker!r}, after {bytes(self.buffer[-200:])!r}")
        return self._take(found + len(marker))

    def read_all(self):
        while self._fill():
            pass
        return self._take(len(self.buffer))

    def read_line(self):
        line = self.read_until(b"\n")
        if not line.endswith(b"\r\n") or b"\r" in line[:-2]:
            raise ProtocolError(f"bare CR or LF: {line!r}")
        return line[:-2].decode(errors="surrogateescape")

    def read_fields(self):
        fields = []
        while line := self.read_line():
            if not (field := FIELD.fullmatch(line)):
                raise ProtocolError(f"bad field: {line!r}")
            fields.append(field.groups())
        return Headers(fields)

    def closed(self):
        """Waits for the peer's next move: true if it closes or resets, false if it sends."""
        try:
            return not self.buffer and not self._fill()
        except (ConnectionError, ssl.SSLEOFError):
            return True

    def silent(self, seconds=0):
        """Whether the peer neither sends nor closes for this long."""
        pending = self.buffer or isinstance(self.socket, ssl.SSLSocket) and self.socket.pending()
        poller = select.poll()
        poller.register(self.socket, select.POLLIN)
        return not pending and not poller.poll(seconds * 1000)

    def send_request(self, method, path="/", body=None, headers=None, version="1.1", chunked=False, trailers=None):
        headers = Headers(headers)
        if "Host" not in headers:
            headers.fields.insert(0, ("Host", "localhost"))
        payload = headers.frame(body, chunked, trailers)
        return self.send(b"%s %s HTTP/%s\r\n" % tuple(map(as_bytes, (method, path, version)))
                         + headers.encode() + payload)

    def read_head(self):
        """The next response head, a 1xx included, with its body unread."""
        return Response(self)

    def response(self, method="GET"):
        """The next final response, whole. The 1xx responses before it are in its `interim`."""
        interim = []
        while (response := self.read_head()).status < 200 and response.status != 101:
            interim.append(response)
        response.interim = interim
        tunnel = method == "CONNECT" and response.status // 100 == 2
        if method != "HEAD" and response.status not in (101, 204, 304) and not tunnel:
            response.read_body()
        return response

    def request(self, method, path="/", body=None, headers=None, **options):
        try:
            self.send_request(method, path, body, headers, **options)
        except ConnectionError:
            pass  # an early answer, such as 413, may still be waiting
        return self.response(method)

    def get(self, path="/", headers=None, **options):
        return self.request("GET", path, None, headers, **options)

    def post(self, path="/", body=b"", headers=None, **options):
        return self.request("POST", path, body, headers, **options)

    def half_close(self):
        self.socket.shutdown(socket.SHUT_WR)

    def reset(self):
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.close()

    def close(self):
        self.socket.close()


def family_of(host):
    return socket.AF_INET6 if ":" in host else socket.AF_INET


def connect(port, host=LOOPBACK, source=None, tls=None, sni=None, receive_buffer=None):
    """Connects to a port, or to a unix socket if `port` is a path."""
    is_port = isinstance(port, int)
    connection = Connection(socket.socket(family_of(host) if is_port else socket.AF_UNIX))
    try:
        if receive_buffer:
            connection.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, receive_buffer)
        if source:
            connection.socket.bind((source, 0))
        connection.socket.connect((host, port) if is_port else str(port))
        return connection.start_tls(tls, sni or ("localhost" if tls.check_hostname else None)) if tls else connection
    except BaseException:
        connection.close()
        raise
