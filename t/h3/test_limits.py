"""The limits of HTTP/3's streams, frames and fields."""

import pytest

from harness import hangs
from harness.http3 import CONTROL, DATA, ENCODER, HEADERS, SERVER_DECODER, SETTINGS, frame, literals, prefixed
from harness.quic import numbers

pytestmark = [pytest.mark.any_engine, pytest.mark.modules("http_v3", "http_rewrite")]

FLOW_CONTROL_ERROR, STREAM_LIMIT_ERROR, EXCESSIVE_LOAD = 0x03, 0x04, 0x107
OPEN_TABLE = b"\2" + prefixed(0x20, 5, 4096)
HEAD = literals({":method": "GET", ":scheme": "https", ":authority": "localhost", ":path": "/"})


@pytest.mark.limit("an HTTP/3 request's fields")
@pytest.mark.parametrize("headers", [{"x": "v" * 9000}, {f"x{number}": "v" * 7000 for number in range(5)},
                                     {"x" * 257: ""}], ids=["value", "all", "name"])
def test_too_large_a_head_ends_the_connection(weir, site, h3, headers):
    connection = h3(weir(site("return 204;")))
    assert connection.request(headers={"x" * 256: "v" * 8000}).status == 204
    connection.start(headers=headers)
    assert connection.closed() == EXCESSIVE_LOAD


@pytest.mark.limit("an HTTP/3 request's fields")
def test_a_small_head_cannot_expand_without_end(weir, site, h3):
    connection = h3(weir(site("return 204;")))
    connection.write(ENCODER, OPEN_TABLE + b"\x41x" + prefixed(0, 7, 4000) + b"v" * 4000)
    connection.open(frame(HEADERS, b"\2\0" + HEAD + b"\x80" * 32_000))
    assert connection.closed() == EXCESSIVE_LOAD


@pytest.mark.limit("an HTTP/3 client's streams")
@pytest.mark.parametrize("last", [4, 30], ids=["requests", "one-way"])
def test_the_stream_limit_is_kept(weir, site, h3, last):
    connection = h3(weir(site("http3_max_concurrent_streams 2; return 204;")))
    assert [connection.parameter(key) for key in (0x08, 0x09)] == [2, 8]
    connection.write(last + 4, b"\x21")
    assert connection.closed() == STREAM_LIMIT_ERROR


@pytest.mark.limit("HTTP/3 streams that a client resets")
@pytest.mark.parametrize("how", ["reset", "reset before its first byte", "wrong length"])
def test_a_flood_of_resets_ends_the_connection(weir, site, origin, h3, how):
    server = weir(site(f"http3_max_concurrent_streams 50; location / {{ proxy_pass http://{origin(hangs)}; }}"))
    connection = h3(server)
    with pytest.raises(ConnectionError):
        for number in range(5000):
            if how == "reset":
                connection.cancel(connection.start(method="POST", end=False))
            elif how == "wrong length":
                connection.start(method="POST", headers={"content-length": "2"}, body=b"x")
            else:
                connection.wait(lambda: number < connection.stream_limit)
                connection.cancel(4 * number)
    assert connection.error == EXCESSIVE_LOAD
    server.wait_log("http3 flood detected")


@pytest.mark.limit("HTTP/3 frames that are empty")
@pytest.mark.parametrize("where, idle", [(CONTROL, frame(0xf0700, b"\0u=1")), (CONTROL, frame(0x21, b"")),
                                         (0, frame(0x21, b"")), (0, frame(DATA, b"")), (10, b"\x40")])
def test_a_flood_of_frames_that_say_nothing_ends_the_connection(weir, site, origin, h3, where, idle):
    connection = h3(weir(site(f"location / {{ proxy_pass http://{origin()}; }}")))
    connection.start(method="POST", end=False)
    connection.write(10, b"\3")
    connection.write(where, idle * 5000)
    assert connection.closed() == EXCESSIVE_LOAD


@pytest.mark.limit("an HTTP/3 control frame")
def test_too_large_a_control_frame_ends_the_connection(weir, site, h3):
    server = weir(site("return 204;"))
    assert h3(server, control=b"\0" + frame(SETTINGS, b"\x21\0" * 512)).request().status == 204
    assert h3(server, control=b"\0" + numbers(SETTINGS, 1025)).closed() == EXCESSIVE_LOAD


@pytest.mark.limit("a client's QPACK dynamic table")
@pytest.mark.parametrize("instruction", [prefixed(0x20, 5, 4097), b"\x41x" + prefixed(0, 7, 4064) + b"v" * 4064],
                         ids=["capacity", "entry"])
def test_the_dynamic_table_cannot_grow(weir, site, h3, instruction):
    connection = h3(weir(site("return 204;")))
    connection.write(ENCODER, OPEN_TABLE + b"\x41x" + prefixed(0, 7, 4063) + b"v" * 4063)
    assert connection.response(connection.open(frame(HEADERS, b"\2\0" + HEAD + b"\x80"))).status == 204
    connection.write(ENCODER, instruction)
    assert connection.closed() == 0x201


@pytest.mark.limit("insertions into a QPACK dynamic table")
def test_insertions_must_be_earned_by_fields(weir, site, h3):
    server = weir(site("return 204;"))
    connection = h3(server)
    connection.write(ENCODER, OPEN_TABLE + b"\x41x\1y")
    for _ in range(10):
        connection.write(ENCODER, b"\0" * 500)
        assert connection.request(headers={f"x{number}": "" for number in range(250)}).status == 204
    connection.write(ENCODER, b"\0" * 10_000)
    assert connection.closed() == EXCESSIVE_LOAD
    server.wait_log("too many QPACK instructions")


@pytest.mark.limit("QPACK instructions that a client has not read")
def test_a_client_must_read_its_acknowledgements(weir, site, h3):
    server = weir(site("http3_max_concurrent_streams 8; return 204;"))
    connection = h3(server, limits={0x07: 20})
    connection.write(ENCODER, OPEN_TABLE + b"\x41x\1y")
    with pytest.raises(ConnectionError):
        for _ in range(900):
            connection.open(frame(HEADERS, b"\2\0" + HEAD + b"\x80"))
    assert (connection.error, len(connection.streams[SERVER_DECODER].data)) == (EXCESSIVE_LOAD, 20)
    server.wait_log("does not read the QPACK decoder stream")


@pytest.mark.modules("http_auth_request")
@pytest.mark.limit("request body held for HTTP/3")
@pytest.mark.parametrize("inside, windows, sizes", [("", [65536, 65536 * 136], [60_000]),
                                                    ("http3_window 8k 16k;", [8192, 16384], [7000, 7000, 1000])])
def test_the_window_stays_shut_while_nobody_reads(weir, site, origin, h3, inside, windows, sizes):
    connection = h3(weir(site(f"""{inside} location / {{ auth_request /auth; }} location /sync {{ return 204; }}
        location /auth {{ proxy_pass http://{origin(hangs)}; proxy_pass_request_body off; }}""")))
    assert [connection.parameter(key) for key in (0x06, 0x04)] == windows
    streams = [connection.start(method="POST", body=bytes(size), end=False) for size in sizes]
    assert connection.request("/sync").status == 204
    connection.write(streams[-1], frame(DATA, bytes(6000)))
    assert connection.closed() == FLOW_CONTROL_ERROR
