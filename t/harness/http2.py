"""Either end of an HTTP/2 connection, frame by frame, so that a test can also break the rules."""

import collections
import queue
import struct
import threading

import hpack

from .wait import TIMEOUT
from .wire import Headers, as_bytes

PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
DATA, HEADERS, PRIORITY, RST_STREAM, SETTINGS, PUSH_PROMISE, PING, GOAWAY, WINDOW_UPDATE, CONTINUATION = range(10)
END_STREAM, ACK, END_HEADERS, PADDED = 1, 1, 4, 8
NO_ERROR, PROTOCOL_ERROR, INTERNAL_ERROR, FLOW_CONTROL_ERROR, SETTINGS_TIMEOUT = range(5)
FRAME_SIZE_ERROR, REFUSED_STREAM, CANCEL, COMPRESSION_ERROR, ENHANCE_YOUR_CALM, INADEQUATE_SECURITY = 6, 7, 8, 9, 11, 12
TABLE_SIZE, ENABLE_PUSH, MAX_STREAMS, WINDOW, MAX_FRAME_SIZE, CONNECT_PROTOCOL = 1, 2, 3, 4, 5, 8
FRAME_SIZE = 16384

Frame = collections.namedtuple("Frame", "type flags stream payload")


def frame(kind, flags=0, stream=0, payload=b""):
    return struct.pack(">I", len(payload))[1:] + struct.pack(">BBI", kind, flags, stream) + payload


def words(*numbers):
    return struct.pack(f">{len(numbers)}I", *numbers)


def pairs(fields):
    return list(fields.items() if isinstance(fields, dict) else fields or [])


class Stream:
    """What has come on one stream."""

    def __init__(self, number):
        self.id = number
        self.headers = self.trailers = self.reset = self.promise = None
        self.interim, self.body, self.ended, self.credit = [], b"", False, 0

    @property
    def status(self):
        return int(self.headers[":status"])

    @property
    def text(self):
        return self.body.decode()


class Peer:
    def __init__(self, connection, settings=None, acknowledges=True):
        self.connection, self.acknowledges = connection, acknowledges
        self.encoder, self.decoder = hpack.Encoder(), hpack.Decoder(max_header_list_size=1 << 24)
        self.streams, self.frames, self.settings, self.goaway = {}, [], {}, None
        self.send(SETTINGS, payload=b"".join(struct.pack(">HI", *setting) for setting in pairs(settings)))

    def __getitem__(self, number):
        return self.streams.setdefault(number, Stream(number))

    def send(self, kind, flags=0, stream=0, payload=b""):
        self.connection.send(frame(kind, flags, stream, payload))

    def encode(self, number, fields, end=False):
        block = self.encoder.encode(pairs(fields))
        parts = [block[at:at + FRAME_SIZE] for at in range(0, len(block), FRAME_SIZE)] or [b""]
        return b"".join(frame(CONTINUATION if index else HEADERS,
                              END_HEADERS * (index == len(parts) - 1) | END_STREAM * (end and not index), number, part)
                        for index, part in enumerate(parts))

    def send_fields(self, stream, fields, end=False):
        self.connection.send(self.encode(stream.id, fields, end))

    def send_data(self, stream, data, end=False):
        data = as_bytes(data)
        for at in range(0, len(data) or 1, FRAME_SIZE):
            self.send(DATA, END_STREAM * (end and at + FRAME_SIZE >= len(data)), stream.id, data[at:at + FRAME_SIZE])

    def reset(self, stream, code=CANCEL):
        self.send(RST_STREAM, 0, stream.id, words(code))

    def widen(self, stream, amount):
        """`stream` may be None, for the connection."""
        self.send(WINDOW_UPDATE, 0, stream.id if stream else 0, words(amount))

    def _read_frame(self):
        length, kind, flags, number = struct.unpack(">IBBI", b"\0" + self.connection.read(9))
        self.frames.append(Frame(kind, flags, number, self.connection.read(length)))
        return self.frames[-1]

    def _read_fields(self, block, flags):
        while not flags & END_HEADERS:
            _, flags, _, more = self._read_frame()
            block += more
        return Headers(self.decoder.decode(block))

    def step(self):
        kind, flags, number, payload = self._read_frame()
        stream = self[number]
        if kind in (DATA, HEADERS, PUSH_PROMISE) and flags & PADDED:
            payload = payload[1:len(payload) - payload[0]]
        if kind == DATA:
            stream.body += payload
        elif kind == HEADERS:
            fields = self._read_fields(payload, flags)
            if fields.get(":status", "").startswith("1"):
                stream.interim.append(fields)
            else:
                setattr(stream, "headers" if stream.headers is None else "trailers", fields)
        elif kind == PUSH_PROMISE:
            self[int.from_bytes(payload[:4], "big")].promise = self._read_fields(payload[4:], flags)
        elif kind == RST_STREAM:
            stream.reset = int.from_bytes(payload, "big")
        elif kind == WINDOW_UPDATE:
            stream.credit += int.from_bytes(payload, "big")
        elif kind == GOAWAY:
            self.goaway = struct.unpack(">II", payload[:8])
        elif kind == SETTINGS and not flags & ACK:
            self.settings.update(struct.iter_unpack(">HI", payload))
            if self.acknowledges:
                self.send(SETTINGS, ACK)
        stream.ended |= kind in (DATA, HEADERS) and bool(flags & END_STREAM)

    def until(self, condition):
        while not (result := condition()):
            self.step()
        return result

    def finish(self, stream):
        self.until(lambda: stream.ended or stream.reset is not None)
        return stream

    def sync(self):
        """Returns once weir has dealt with all that was sent before."""
        token = words(0, len(self.frames))
        self.send(PING, payload=token)
        self.until(lambda: self.frames and self.frames[-1] == (PING, ACK, 0, token))

    def wait_goaway(self):
        """Returns its error code."""
        return self.until(lambda: self.goaway)[1]


class Client(Peer):
    def __init__(self, connection, settings=None, first_id=1, **options):
        connection.send(PREFACE)
        super().__init__(connection, settings, **options)
        self.next_id = first_id
        self.until(lambda: self.settings)

    def new_stream(self):
        self.next_id += 2
        return self[self.next_id - 2]

    def begin(self, path="/", method="GET", headers=None, end=True, pseudo=None):
        """`pseudo` replaces or adds pseudo-headers; a value of None leaves one out."""
        stream = self.new_stream()
        self.send_fields(stream, request_fields(path, method, headers, pseudo), end)
        return stream

    def get(self, path="/", headers=None, **options):
        return self.finish(self.begin(path, headers=headers, **options))

    def post(self, path, body, headers=None):
        stream = self.begin(path, "POST", headers, end=False)
        self.send_data(stream, body, end=True)
        return self.finish(stream)

    @property
    def pushes(self):
        return [stream for stream in self.streams.values() if stream.promise]


def request_fields(path="/", method="GET", headers=None, pseudo=None):
    start = {":method": method, ":scheme": "http", ":authority": "localhost", ":path": path, **(pseudo or {})}
    return [field for field in start.items() if field[1] is not None] + pairs(headers)


class Server(Peer):
    def __init__(self, connection, settings=None, **options):
        assert connection.read(len(PREFACE)) == PREFACE
        super().__init__(connection, settings, **options)
        self.taken = 0

    def request(self):
        """The next stream, once its head has come."""
        self.taken += 1
        stream = self[2 * self.taken - 1]
        self.until(lambda: stream.headers)
        return stream

    def reply(self, stream, body="", status=200, headers=None):
        self.send_fields(stream, [(":status", str(status))] + pairs(headers), end=not body)
        if body:
            self.send_data(stream, body, end=True)


class Backend:
    """An origin whose connections the test itself plays, one accept() at a time."""

    def __init__(self, origin, **options):
        self.waiting, self.over = queue.Queue(), threading.Event()
        self.origin = origin.tcp(self._hold, **options)

    def __str__(self):
        return str(self.origin)

    def _hold(self, connection):
        self.waiting.put(connection)
        self.over.wait()

    def accept(self, settings=None, **options):
        return Server(self.waiting.get(timeout=TIMEOUT), settings, **options)

    @property
    def connections(self):
        return len(self.origin.connections)
