"""Garbage, forged addresses, and clients that break the rules."""

import random

import pytest

from harness.http3 import CONTROL, DATA, ENCODER, GOAWAY, HEADERS, SETTINGS, frame
from harness.quic import numbers

pytestmark = [pytest.mark.any_engine, pytest.mark.modules("http_v3", "http_rewrite")]

EXCESSIVE_LOAD = 0x107


def test_garbage_leaves_nothing_behind(weir, site, h3):
    server = weir(site("quic_max_handshakes 1; return 200 $connection;"))
    noise, socket = random.Random(1), server.udp()
    starts = [b"", b"\x40", b"\xc0\0\0\0\0", b"\xc3\0\0\0\1\x08" + bytes(8) + b"\0\0\x44\xa0", b"\xe0\0\0\0\1\xff"]
    for start in starts * 4:
        for size in (0, 5, 30, 1250):
            socket.send(start + noise.randbytes(size))
    connection = h3(server)
    assert (connection.request().text, connection.retried) == ("1", False)


def test_tokens_prove_an_address(weir, site, h3):
    server = weir(site("quic_retry on; return 204;"))
    first = h3(server)
    token = first.wait(lambda: first.new_token)
    assert first.retried and not h3(server, token=token).retried
    assert h3(server, token=token[:-1] + bytes([token[-1] ^ 1])).retried
    assert h3(server, token=first.token, shake=False).closed() == 0x0b


def test_frames_out_of_place_end_the_connection(weir, site, h3):
    server = weir(site("return 204;"))
    settings = b"\0" + frame(SETTINGS, b"")
    cases = [
        (CONTROL, b"\0" + frame(GOAWAY, b"\0"), False, 0x10a),
        (CONTROL, settings + frame(SETTINGS, b""), False, 0x105),
        (CONTROL, settings + frame(DATA, b"x"), False, 0x105),
        (CONTROL, b"\0" + frame(SETTINGS, numbers(2, 0)), False, 0x109),
        (CONTROL, b"\0" + frame(SETTINGS, b"\x06"), False, 0x106),
        (CONTROL, b"\0" + numbers(SETTINGS, 1 << 40), False, EXCESSIVE_LOAD),
        (CONTROL, settings + frame(3, b"\0"), False, 0x108),
        (CONTROL, settings, True, 0x104),
        (CONTROL, b"\1", False, 0x103),
        (CONTROL, b"\3\x80", False, 0x202),
        (ENCODER, b"\2\x3f\xff\xff\x7f", False, 0x201),
        (0, frame(DATA, b"x"), False, 0x105),
        (0, frame(SETTINGS, b""), False, 0x105),
        (0, frame(HEADERS, b"\0\0\xff\xff\1"), False, 0x200),
        (0, frame(HEADERS, b""), False, 0x200),
        (0, b"\1\x10\0", True, 0x106),
    ]
    for stream, data, end, code in cases:
        connection = h3(server, control=None)
        connection.write(stream, data, end)
        assert connection.closed() == code, data
    connection = h3(server)
    connection.write(ENCODER, b"\x21unknown")
    assert connection.reset_of(connection.open(b"")) == 0x10d
    assert connection.request().status == 204


@pytest.mark.parametrize("inside, complaint", [
    ("quic_server_id 12;", "must be 8 hexadecimal digits"),
    ("quic_secret_file short;", 'line 2 of "short" is not 136 hexadecimal digits'),
    ("quic_host_key empty;", "is empty"),
    ("quic_host_key short; quic_secret_file short;", "cannot be used together"),
    ("quic_congestion reno;", "cubic"),
    ("http3_window 1;", "invalid size"),
    ("listen unix:@dir/socket quic;", "needs an IP address"),
])
def test_bad_settings_are_refused(weir, site, inside, complaint):
    assert complaint in weir.refuses(site(inside), files={"short": "# keys\nabcd\n", "empty": ""})
