"""The application's end of FastCGI, uwsgi and SCGI. A reader returns a request's parameters and its body."""

import struct

END_REQUEST, PARAMS, STDIN, STDOUT, STDERR = range(3, 8)


def record(kind, content=b"", version=1, request_id=1):
    return struct.pack(">BBHHBB", version, kind, request_id, len(content), 3, 0) + content + b"pad"


def fastcgi_response(output, record_size=60_000):
    pieces = [output[at:at + record_size] for at in range(0, len(output), record_size)]
    return b"".join(record(STDOUT, piece) for piece in [*pieces, b""]) + record(END_REQUEST, bytes(8))


def paired(strings):
    return {name.decode(): value.decode() for name, value in zip(strings[::2], strings[1::2])}


def read_fastcgi(connection):
    streams = {PARAMS: bytearray(), STDIN: bytearray()}
    while True:
        _, kind, _, length, padding, _ = struct.unpack(">BBHHBB", connection.read(8))
        streams.get(kind, bytearray()).extend(connection.read(length + padding)[:length])
        if kind == STDIN and not length:
            break
    rest, strings = streams[PARAMS], []

    def take(count):
        taken, rest[:count] = rest[:count], b""
        return taken

    while rest:
        lengths = [int.from_bytes(take(4 if rest[0] & 0x80 else 1), "big") & 0x7fffffff for _ in range(2)]
        strings += map(take, lengths)
    return paired(strings), bytes(streams[STDIN])


def with_body(connection, params):
    return params, connection.read(int(params.get("CONTENT_LENGTH") or 0))


def read_uwsgi(connection):
    packet, strings = connection.read(struct.unpack("<xHx", connection.read(4))[0]), []
    while packet:
        end = 2 + int.from_bytes(packet[:2], "little")
        strings.append(packet[2:end])
        packet = packet[end:]
    return with_body(connection, paired(strings))


def read_scgi(connection):
    netstring = connection.read(int(connection.read_until(b":")[:-1]) + 1)
    assert netstring.endswith(b"\0,")
    return with_body(connection, paired(netstring.split(b"\0")))


READERS = {"fastcgi": read_fastcgi, "uwsgi": read_uwsgi, "scgi": read_scgi}
