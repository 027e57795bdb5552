"""HTTP/3 clients: one that sends whatever frames a test likes, and ways to run gtlsclient and libcurl."""

import ctypes
import io
import itertools
from dataclasses import dataclass, field

from .process import run
from .quic import Quic, Reader, numbers
from .wait import TIMEOUT

DATA, HEADERS, SETTINGS, GOAWAY = 0, 1, 4, 7
CONTROL, ENCODER = 2, 6  # the client's streams
SERVER_CONTROL, SERVER_DECODER = 3, 7


def frame(kind, payload):
    return numbers(kind, len(payload)) + payload


def prefixed(flags, bits, value):
    """QPACK's integer."""
    most = (1 << bits) - 1
    if value < most:
        return bytes([flags | value])
    out, value = [flags | most], value - most
    while value >= 128:
        out, value = [*out, value & 127 | 128], value >> 7
    return bytes([*out, value])


def literals(fields):
    pairs = fields.items() if isinstance(fields, dict) else fields
    return b"".join(prefixed(0x20, 3, len(name)) + name.encode() + prefixed(0, 7, len(value)) + value.encode()
                    for name, value in pairs if value is not None)


class Vector(ctypes.Structure):
    _fields_ = [("base", ctypes.c_void_p), ("len", ctypes.c_size_t)]


def decode_fields(block):
    """By nghttp3's decoder. The few bytes that it allocates are left to the end of the process."""
    lib, pointer = ctypes.CDLL("libnghttp3.so"), ctypes.c_void_p
    lib.nghttp3_mem_default.restype, lib.nghttp3_rcbuf_get_buf.restype = pointer, Vector
    memory, decoder, context, zero = pointer(lib.nghttp3_mem_default()), pointer(), pointer(), ctypes.c_size_t()
    lib.nghttp3_qpack_decoder_new(ctypes.byref(decoder), zero, zero, memory)
    lib.nghttp3_qpack_stream_context_new(ctypes.byref(context), zero, memory)
    fields, flags, pair = {}, ctypes.c_uint8(), (pointer * 3)()
    while not flags.value & 2:
        taken = lib.nghttp3_qpack_decoder_read_request(decoder, context, pair, ctypes.byref(flags), block,
                                                       ctypes.c_size_t(len(block)), 1)
        assert taken >= 0, "a malformed field section"
        block = block[taken:]
        if flags.value & 1:
            name, value = (lib.nghttp3_rcbuf_get_buf(pointer(shared)) for shared in pair[:2])
            fields[ctypes.string_at(name.base, name.len).decode()] = ctypes.string_at(value.base, value.len).decode()
    return fields


@dataclass
class Answer:
    status: int = 0
    headers: dict = field(default_factory=dict)
    body: bytes = b""
    trailers: dict = field(default_factory=dict)
    interim: list = field(default_factory=list)

    @property
    def text(self):
        return self.body.decode()


class Http3(Quic):
    def __init__(self, port, control=b"\0" + frame(SETTINGS, b""), **options):
        self.ids = itertools.count(0, 4)
        super().__init__(port, **options)
        if control and options.get("shake", True):
            self.write(CONTROL, control)

    def open(self, data, end=True):
        """Sends these bytes on a new stream, and returns its ID."""
        stream = next(self.ids)
        self.wait(lambda: stream // 4 < self.stream_limit)
        self.write(stream, data, end)
        return stream

    def start(self, path="/", method="GET", headers=None, body=None, trailers=None, end=True):
        head = {":method": method, ":scheme": "https", ":authority": "localhost", ":path": path, **(headers or {})}
        data = frame(HEADERS, b"\0\0" + literals(sorted(head.items(), key=lambda pair: pair[0][0] != ":")))
        data += frame(DATA, body) if body else b""
        return self.open(data + (frame(HEADERS, b"\0\0" + literals(trailers)) if trailers else b""), end)

    def frames(self, stream, skip=0):
        """The whole frames so far."""
        reader, whole = Reader(self.streams[stream].data[skip:] + bytes(16)), []
        while reader.at < len(reader.data) - 16:
            kind, payload = reader.number(), reader.take(reader.number())
            whole += [(kind, payload)] * (reader.at <= len(reader.data) - 16)
        return whole

    def so_far(self, stream):
        answer = Answer()
        for kind, payload in self.frames(stream):
            if kind == DATA:
                answer.body += payload
            elif answer.status:
                answer.trailers = decode_fields(payload)
            elif (fields := decode_fields(payload))[":status"] < "200":
                answer.interim.append(fields)
            else:
                answer.status, answer.headers = int(fields[":status"]), fields
        return answer

    def response(self, stream):
        self.wait(lambda: self.streams[stream].ended or self.streams[stream].reset)
        assert self.streams[stream].ended, f"the stream was reset with {self.streams[stream].reset:#x}"
        return self.so_far(stream)

    def request(self, *arguments, **options):
        return self.response(self.start(*arguments, **options))

    def reset_of(self, stream):
        return self.wait(lambda: self.streams[stream].reset)

    def goaway(self):
        """Waits for it, and returns its stream ID."""
        return Reader(self.wait(lambda: dict(self.frames(SERVER_CONTROL, skip=1)).get(GOAWAY))).number()


def gtlsclient_command(port, *arguments, host="127.0.0.1"):
    """Arguments that start with a slash are paths to ask for."""
    words = [str(word) for word in arguments]
    return ["gtlsclient", "--exit-on-all-streams-close", "--no-quic-dump", "--no-http-dump",
            *(word for word in words if word[0] != "/"), host, str(port),
            *(f"https://localhost:{port}{word}" for word in words if word[0] == "/")]


def gtlsclient(port, *arguments, timeout=TIMEOUT, **options):
    """Returns its trace, in which a response's fields are `[name: value]`."""
    return run(gtlsclient_command(port, *arguments, **options), check=False, timeout=timeout).output


def curl(port, path, authority, name="localhost", **options):
    """One request by libcurl, over HTTP/3 only. The options are pycurl's."""
    import pycurl

    handle, body, lines = pycurl.Curl(), io.BytesIO(), []
    settings = {"URL": f"https://{name}:{port}{path}", "RESOLVE": [f"{name}:{port}:127.0.0.1"], "HTTP_VERSION": 31,
                "CAINFO": str(authority.cert), "PROXY": "", "TIMEOUT": int(TIMEOUT), "WRITEDATA": body,
                "HEADERFUNCTION": lines.append, **options}
    for option, value in settings.items():
        handle.setopt(getattr(pycurl, option), value)
    try:
        handle.perform()
        assert lines[0].startswith(b"HTTP/3")
        headers = dict(line.decode().strip().split(": ", 1) for line in lines if b": " in line)
        return Answer(handle.getinfo(pycurl.RESPONSE_CODE), headers, body.getvalue())
    finally:
        handle.close()
