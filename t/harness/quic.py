"""A small QUIC client (RFC 9000, 9001) for what real clients will not do. It suits loopback: it sends nothing twice."""

import hashlib
import hmac
import os
import socket
import struct
from collections import defaultdict

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from .wait import TIMEOUT
from .wire import Closed

INITIAL, HANDSHAKE, APPLICATION = 0, 2, 1  # the first two are their packets' types
RETRY = 3
INITIAL_SALT = bytes.fromhex("38762cf7f55934b34d179ae6a4c80cadccbb7f0a")
ID_SIZE = 8
# How many integers follow each frame type that has nothing else.
PLAIN_FRAMES = {0x00: 0, 0x01: 0, 0x10: 1, 0x11: 2, 0x12: 1, 0x13: 1, 0x14: 1, 0x15: 2, 0x16: 1, 0x17: 1, 0x19: 1,
                0x1e: 0}


def numbers(*values):
    sizes = [next(order for order in range(4) if value < 1 << (8 << order) - 2) for value in values]
    return b"".join((value | order << (8 << order) - 2).to_bytes(1 << order, "big")
                    for value, order in zip(values, sizes))


def vector(width, data):
    return len(data).to_bytes(width, "big") + data


class Reader:
    def __init__(self, data):
        self.data, self.at = bytes(data), 0

    def __bool__(self):
        return self.at < len(self.data)

    def take(self, count):
        self.at += count
        return self.data[self.at - count:self.at]

    def number(self):
        size = 1 << (self.data[self.at] >> 6)
        return int.from_bytes(self.take(size), "big") & (1 << 8 * size - 2) - 1

    def vector(self, width):
        return self.take(int.from_bytes(self.take(width), "big"))


def extract(salt, secret):
    return hmac.digest(salt, secret, "sha256")


def expand(secret, label, context=b"", size=32):
    return extract(secret, struct.pack("!H", size) + vector(1, b"tls13 " + label) + vector(1, context) + b"\1")[:size]


class Keys:
    def __init__(self, secret):
        self.secret, self.aead = secret, AESGCM(expand(secret, b"quic key", size=16))
        self.iv = int.from_bytes(expand(secret, b"quic iv", size=12), "big")
        self.header = Cipher(algorithms.AES(expand(secret, b"quic hp", size=16)), modes.ECB()).encryptor()

    def seal(self, head, number, payload):
        sealed = self.aead.encrypt((self.iv ^ number).to_bytes(12, "big"), payload, head + struct.pack("!I", number))
        mask = self.header.update(sealed[:16])
        first = head[0] ^ mask[0] & (0x0f if head[0] & 0x80 else 0x1f)
        return bytes([first]) + head[1:] + struct.pack("!I", number ^ int.from_bytes(mask[1:5], "big")) + sealed

    def open(self, packet, at, expected):
        mask = self.header.update(packet[at + 4:at + 20])
        first = packet[0] ^ mask[0] & (0x0f if packet[0] & 0x80 else 0x1f)
        short = bytes(a ^ b for a, b in zip(packet[at:at + (first & 3) + 1], mask[1:]))
        window = 1 << 8 * len(short)
        number = int.from_bytes(short, "big")
        number += (expected - number + window // 2) // window * window
        head = bytes([first]) + packet[1:at] + short
        return number, self.aead.decrypt((self.iv ^ number).to_bytes(12, "big"), packet[len(head):], head)


class Stream:
    """What has come, in order."""

    def __init__(self):
        self.data, self.pieces, self.size = b"", {}, None
        self.reset = self.stopped = None
        self.sent = 0

    def add(self, offset, data):
        self.pieces[offset] = max(data, self.pieces.get(offset, b""), key=len)
        for start in sorted(self.pieces):
            if start <= len(self.data):
                self.data += self.pieces.pop(start)[len(self.data) - start:]

    @property
    def ended(self):
        return self.size == len(self.data)


class Quic:
    """`error` is the code that the server closed with. With shake=False it only sends its first packet.
    `limits` are transport parameters, by their numbers."""

    def __init__(self, port, host="127.0.0.1", sni="localhost", alpn="h3", window=1 << 24, token=b"", shake=True,
                 limits=None):
        self.address, self.socket = (host, port), None
        self.move()
        self.own_id, self.peer_id, self.token = os.urandom(ID_SIZE), os.urandom(ID_SIZE), token
        self.keys, self.next_number, self.largest = {}, defaultdict(int), defaultdict(int)
        self.crypto, self.streams = defaultdict(Stream), defaultdict(Stream)
        self.error = self.new_token = self.parameters = None
        self.retried = self.was_reset = False
        self.stream_limit, self.spare_ids, self.bytes_sent, self.bytes_received = 0, [], 0, 0
        self.private = X25519PrivateKey.generate()
        self.transcript = self._hello(sni, alpn, {0x05: window, **(limits or {})})
        self._begin()
        if shake:
            self.shake()

    def move(self, source=None):
        """Goes on from a new socket, as after a NAT's rebinding."""
        self.close()
        self.socket = socket.socket(socket.AF_INET6 if ":" in self.address[0] else socket.AF_INET, socket.SOCK_DGRAM)
        self.socket.settimeout(TIMEOUT)
        if source:
            self.socket.bind((source, 0))
        self.socket.connect(self.address)

    def close(self):
        if self.socket:
            self.socket.close()

    def leave(self):
        if self.error is None and APPLICATION in self.keys:
            self.send(numbers(0x1d, 0x100, 0))
        self.close()

    def _hello(self, sni, alpn, limits):
        limits = {0x04: 1 << 30, 0x07: 1 << 20, 0x09: 8, 0x0e: 4, **limits}
        parameters = b"".join(numbers(key) + vector(1, numbers(value)) for key, value in limits.items())
        share = self.private.public_key().public_bytes(Encoding.Raw, PublicFormat.Raw)
        extensions = {0: vector(2, b"\0" + vector(2, sni.encode())), 5: b"\1" + bytes(4), 10: vector(2, b"\0\x1d"),
                      13: vector(2, b"\4\3\x08\4"), 16: vector(2, vector(1, alpn.encode())), 43: b"\2\3\4",
                      51: vector(2, b"\0\x1d" + vector(2, share)), 57: parameters + b"\x0f" + vector(1, self.own_id)}
        listed = b"".join(struct.pack("!H", kind) + vector(2, data) for kind, data in extensions.items())
        return b"\1" + vector(3, b"\3\3" + os.urandom(32) + b"\0" + vector(2, b"\x13\1") + b"\1\0" + vector(2, listed))

    def _install(self, level, secret, labels, context=b""):
        self.keys[level] = [Keys(expand(secret, label, context)) for label in labels]

    def _begin(self):
        self._install(INITIAL, extract(INITIAL_SALT, self.peer_id), (b"client in", b"server in"))
        self.send(numbers(6, 0, len(self.transcript)) + self.transcript, INITIAL)

    def _messages(self, level):
        reader, whole = Reader(self.crypto[level].data), {}
        while reader:
            kind, body = reader.take(1), reader.vector(3)
            if reader.at <= len(reader.data):
                whole[kind[0]] = body
        return whole

    @staticmethod
    def _extensions(data):
        reader, found = Reader(data), {}
        while reader:
            kind = int.from_bytes(reader.take(2), "big")
            found[kind] = reader.vector(2)
        return found

    def _advance(self):
        def derived(secret):
            return expand(secret, b"derived", hashlib.sha256().digest())

        if HANDSHAKE not in self.keys and 2 in self._messages(INITIAL):
            share = self._extensions(self._messages(INITIAL)[2][40:])[51][4:]
            self.transcript += self.crypto[INITIAL].data
            self.secret = extract(derived(extract(b"", bytes(32))),
                                  self.private.exchange(X25519PublicKey.from_public_bytes(share)))
            self._install(HANDSHAKE, self.secret, (b"c hs traffic", b"s hs traffic"),
                          hashlib.sha256(self.transcript).digest())
        if APPLICATION not in self.keys and 20 in self._messages(HANDSHAKE):
            digest = hashlib.sha256(self.transcript + self.crypto[HANDSHAKE].data).digest()
            self._install(APPLICATION, extract(derived(self.secret), bytes(32)), (b"c ap traffic", b"s ap traffic"),
                          digest)
            reader = Reader(self._extensions(self._messages(HANDSHAKE)[8][2:])[57])
            self.parameters = {}
            while reader:
                key = reader.number()
                self.parameters[key] = reader.take(reader.number())
            self.stream_limit = self.parameter(0x08)
            finished = b"\x14" + vector(3, extract(expand(self.keys[HANDSHAKE][0].secret, b"finished"), digest))
            self.send(numbers(6, 0, len(finished)) + finished, HANDSHAKE)

    def parameter(self, key):
        return Reader(self.parameters.get(key, b"\0")).number()

    def shake(self):
        self.wait(lambda: APPLICATION in self.keys)

    def send(self, frames, level=APPLICATION, size=0):
        frames = frames.ljust(1200 if level == INITIAL else size, b"\0")
        head = b"\x43" + self.peer_id
        if level != APPLICATION:
            head = bytes([0xc3 | level << 4]) + b"\0\0\0\1" + vector(1, self.peer_id) + vector(1, self.own_id)
            head += (numbers(len(self.token)) + self.token if level == INITIAL else b"") + numbers(len(frames) + 20)
        self.bytes_sent += self.socket.send(self.keys[level][0].seal(head, self.next_number[level], frames))
        self.next_number[level] += 1

    def write(self, stream_id, data, end=False):
        stream = self.streams[stream_id]
        for start in range(0, len(data) or 1, 1100):
            piece = data[start:start + 1100]
            self.send(numbers(0x0e | (end and start + 1100 >= len(data)), stream_id, stream.sent, len(piece)) + piece)
            stream.sent += len(piece)

    def cancel(self, stream_id, code=0x10c):
        self.send(numbers(0x04, stream_id, code, self.streams[stream_id].sent, 0x05, stream_id, code))

    def wait(self, condition):
        """Reads until `condition` returns something true, and returns that."""
        while not (result := condition()):
            if self.error is not None or self.was_reset:
                raise Closed(f"the server closed the connection with {self.error}")
            self.receive()
        return result

    def closed(self):
        self.wait(lambda: self.error is not None)
        return self.error

    def receive(self):
        datagram = self.socket.recv(65536)
        self.bytes_received += len(datagram)
        self.was_reset = bool(self.parameters) and datagram[-16:] == self.parameters[0x02]
        while datagram and not self.was_reset:
            datagram = self._read_packet(datagram)

    def _read_packet(self, datagram):
        reader, level = Reader(datagram), APPLICATION
        if reader.take(1)[0] & 0x80:
            level, _, _, self.peer_id = datagram[0] >> 4 & 3, reader.take(4), reader.vector(1), reader.vector(1)
            if level == RETRY:
                self.token, self.retried = datagram[reader.at:-16], True
                self._begin()
                return b""
            reader.take(reader.number() if level == INITIAL else 0)
            end = reader.number() + reader.at
        else:
            reader.take(ID_SIZE)
            end = len(datagram)
        if level in self.keys:
            number, payload = self.keys[level][1].open(datagram[:end], reader.at, self.largest[level])
            self.largest[level] = max(self.largest[level], number)
            frames, kinds = Reader(payload), set()
            while frames:
                kinds.add(self._read_frame(frames, level))
            if kinds - {0x00, 0x02} and self.error is None:
                self._acknowledge(number, level)
            self._advance()
        return datagram[end:]

    def _acknowledge(self, number, level):
        self.send(numbers(0x02, number, 0, 0, 0), level)

    def _read_frame(self, frames, level):
        kind = frames.number()
        if kind in PLAIN_FRAMES:
            values = [frames.number() for _ in range(PLAIN_FRAMES[kind])]
            self.stream_limit = max(self.stream_limit, values[0] if kind == 0x12 else 0)
        elif kind == 0x02:
            _, _, ranges, _ = (frames.number() for _ in range(4))
            for _ in range(2 * ranges):
                frames.number()
        elif kind == 0x04:
            stream, code, _ = (frames.number() for _ in range(3))
            self.streams[stream].reset = code
        elif kind == 0x05:
            stream, code = frames.number(), frames.number()
            self.streams[stream].stopped = code
        elif kind == 0x06:
            self.crypto[level].add(frames.number(), frames.take(frames.number()))
        elif kind == 0x07:
            self.new_token = frames.take(frames.number())
        elif 0x08 <= kind <= 0x0f:
            stream, offset = self.streams[frames.number()], frames.number() if kind & 4 else 0
            data = frames.take(frames.number() if kind & 2 else len(frames.data) - frames.at)
            stream.add(offset, data)
            stream.size = offset + len(data) if kind & 1 else stream.size
        elif kind == 0x18:
            _, _, new_id, _ = frames.number(), frames.number(), frames.vector(1), frames.take(16)
            self.spare_ids.append(new_id)
        elif kind == 0x1a:
            self.send(b"\x1b" + frames.take(8), size=1200)
        else:
            assert kind in (0x1c, 0x1d), f"unexpected frame {kind:#x}"
            self.error, frames.at = frames.number(), len(frames.data)
        return kind
