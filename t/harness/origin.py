"""Backends that run a handler in a thread for each connection, and remember what they were sent."""

import contextlib
import http
import itertools
import re
import socket
import threading
from pathlib import Path

from .wait import TIMEOUT, wait_until
from .wire import Connection, Headers, Message, ProtocolError, as_bytes, family_of
from .workspace import LOOPBACK, Port

REASONS = {status.value: status.phrase for status in http.HTTPStatus}


class Request(Message):
    def __init__(self, connection):
        line = connection.read_line()
        parts = re.fullmatch(r"([^ ]+) ([^ ]+) HTTP/(1\.[01])", line)
        if not parts:
            raise ProtocolError(f"bad request line: {line!r}")
        self.method, self.target = parts[1], parts[2]
        self.path, _, self.query = self.target.partition("?")
        super().__init__(connection, parts[3])
        self.keep_alive = (self.headers.has_token("Connection", "keep-alive") if self.version == "1.0"
                           else not self.headers.has_token("Connection", "close"))

    def __repr__(self):
        return f"<{self.method} {self.target} {self.headers} {self.body[:200]!r}>"

    def reply(self, body=b"", status=200, headers=None, chunked=False, trailers=None):
        headers = Headers(headers)
        bodiless = status < 200 or status in (204, 304)
        payload = b"" if bodiless else headers.frame(body, chunked, trailers)
        head = f"HTTP/1.1 {status} {REASONS.get(status, 'Unknown')}\r\n".encode() + headers.encode()
        self.send(head if self.method == "HEAD" else head + payload)
        if headers.has_token("Connection", "close"):
            self.keep_alive = False

    def send(self, data):
        self.connection.send(data)

    def close(self):
        self.connection.close()


def replies(body=b"", status=200, headers=None, **options):
    return lambda request: request.reply(body, status, headers, **options)


def sends(data, close=True):
    """A handler that answers with exactly these bytes."""
    def handler(request):
        request.send(data)
        if close:
            request.close()
    return handler


def in_turn(*handlers):
    """A handler that uses each of these for one request, and the last from then on."""
    turns = itertools.chain(handlers, itertools.repeat(handlers[-1]))
    return lambda request: next(turns)(request)


def echoes(request):
    request.reply(request.body)


def closes_after_request(request):
    request.close()


def hangs(request):
    request.connection.socket.settimeout(None)
    request.connection.read_all()


class Backend:
    """A listening socket and its threads. An exception in a handler is kept in `errors` and fails the test."""

    kind = socket.SOCK_STREAM

    def __init__(self, handler, host=LOOPBACK, port=None, unix=None):
        self.handler, self.host, self.unix = handler, host, unix
        self._claim = None if port or unix else Port()
        self.port = port or self._claim and int(self._claim)
        self.errors = []
        self.socket = None
        self.start()

    def __str__(self):
        if self.unix:
            return f"unix:{self.unix}"
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def start(self):
        self.socket = socket.socket(socket.AF_UNIX if self.unix else family_of(self.host), self.kind)
        if self.unix:
            Path(self.unix).unlink(missing_ok=True)
            self.socket.bind(str(self.unix))
            Path(self.unix).chmod(0o777)
        else:
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            self.socket.bind((self.host, self.port))
        if self.kind == socket.SOCK_STREAM:
            self.socket.listen(1024)
        self._thread = self._spawn(self._serve, self.socket)

    def _spawn(self, work, *arguments):
        def guarded():
            try:
                work(*arguments)
            except OSError:
                pass  # the other end went away, which many tests intend
            except Exception as error:
                self.errors.append(error)

        thread = threading.Thread(target=guarded, daemon=True)
        thread.start()
        return thread

    def stop(self):
        """From now until start(), the address refuses connections."""
        listener, self.socket = self.socket, None
        if listener:
            with contextlib.suppress(OSError):
                listener.shutdown(socket.SHUT_RDWR)
            self._thread.join(TIMEOUT)
            listener.close()

    def close(self):
        self.stop()
        if self._claim:
            self._claim.release()


class UdpOrigin(Backend):
    """Calls handler(datagram), and sends back what it returns: bytes, a list of them, or None."""

    kind = socket.SOCK_DGRAM

    def __init__(self, handler, **options):
        self.datagrams = []
        self.peers = []
        super().__init__(handler, **options)

    def _serve(self, listener):
        while True:
            datagram, peer = listener.recvfrom(65536)
            if self.socket is not listener:
                return
            self.peers.append(peer)
            self.datagrams.append(datagram)
            answer = self.handler(datagram)
            for piece in answer if isinstance(answer, list) else [] if answer is None else [answer]:
                listener.sendto(as_bytes(piece), peer)


class TcpOrigin(Backend):
    """Calls handler(connection), and closes the connection when it returns."""

    def __init__(self, handler, tls=None, **options):
        self.tls = tls
        self.connections = []
        super().__init__(handler, **options)

    @property
    def open_connections(self):
        return [connection for connection in self.connections if connection.socket.fileno() >= 0]

    def _serve(self, listener):
        while True:
            sock, peer = listener.accept()
            if self.tls:
                sock = self.tls.wrap_socket(sock, server_side=True, do_handshake_on_connect=False)
            connection = Connection(sock)
            connection.peer = peer
            self.connections.append(connection)
            self._spawn(self._converse, connection)

    def _converse(self, connection):
        with connection:
            if self.tls:
                connection.socket.do_handshake()
            self._talk(connection)

    def _talk(self, connection):
        self.handler(connection)

    def drop_connections(self):
        for connection in self.open_connections:
            with contextlib.suppress(OSError):
                socket.socket.shutdown(connection.socket, socket.SHUT_RDWR)

    def stop(self):
        super().stop()
        self.drop_connections()


class HttpOrigin(TcpOrigin):
    """Calls handler(request) for each HTTP/1 request, once its body is in, or with `streaming` once its head is."""

    def __init__(self, handler, streaming=False, **options):
        self.streaming = streaming
        self.requests = []
        super().__init__(handler, **options)

    def wait_requests(self, count=1):
        wait_until(lambda: len(self.requests) >= count, f"{count} requests at {self}")
        return self.requests

    def _talk(self, connection):
        while True:
            connection.socket.settimeout(None)
            request = Request(connection)
            connection.socket.settimeout(TIMEOUT)
            if not self.streaming:
                request.read_body()
            self.requests.append(request)
            self.handler(request)
            if not request.keep_alive:
                return


class Origins:
    """The `origin` fixture."""

    def __init__(self):
        self.backends = []

    def _keep(self, backend):
        self.backends.append(backend)
        return backend

    def __call__(self, handler=replies("ok"), **options):
        return self._keep(HttpOrigin(handler, **options))

    def tcp(self, handler, **options):
        return self._keep(TcpOrigin(handler, **options))

    def udp(self, handler, **options):
        return self._keep(UdpOrigin(handler, **options))

    def down(self, handler=replies("ok"), **options):
        backend = self(handler, **options)
        backend.stop()
        return backend

    def close(self):
        errors = [error for backend in self.backends for error in backend.errors]
        for backend in self.backends:
            backend.close()
        if errors:
            raise errors[0]
