"""Malformed requests and floods from HTTP/2 clients."""

import struct

import h2.connection
import pytest
from harness import hangs
from harness.http2 import (CANCEL, CONTINUATION, DATA, END_HEADERS, END_STREAM, ENHANCE_YOUR_CALM, HEADERS, PING,
                           PRIORITY, PROTOCOL_ERROR, REFUSED_STREAM, RST_STREAM, SETTINGS, WINDOW, WINDOW_UPDATE, frame,
                           request_fields, words)

pytestmark = [pytest.mark.modules("http_v2", "http_rewrite")]

MALFORMED = [
    *(request_fields(headers=[field]) for field in [
        ("x", "a\r\nevil: 1"), ("x", "a\nb"), ("x", "12345678a\0b"), ("x", "\t2345678\r9"),
        ("X", "upper"), ("a b", "1"), ("a:b", "1"),
        ("", "1"), ("connection", "close"), ("transfer-encoding", "chunked"), ("upgrade", "h2c"), ("te", "gzip"),
        ("keep-alive", "1"), ("host", "elsewhere"), ("content-length", "5"), ("content-length", "-1"),
        (":path", "/again"), (":status", "200")]),
    *(request_fields(pseudo=pseudo) for pseudo in [
        {":path": None}, {":method": None}, {":scheme": None}, {":authority": None}, {":path": "relative"},
        {":path": "/a HTTP/1.1"}, {":method": "GET /evil"}, {":scheme": "http://evil/"}, {":authority": "a/b"},
        {":protocol": "websocket"}, {":method": "CONNECT", ":scheme": None, ":path": None}]),
    [("x", "first")] + request_fields(),
]


@pytest.mark.any_engine
def test_malformed_heads_get_400_and_never_reach_the_backend(site, origin):
    backend = origin()
    client = site(f"ignore_invalid_headers off; location / {{ proxy_pass http://{backend}; }}").client()
    for fields in MALFORMED:
        stream = client.new_stream()
        client.send_fields(stream, fields, end=True)
        assert client.finish(stream).status == 400, fields
    assert backend.requests == []
    assert client.get(headers={"a(b": "not a token", "x": " padded "}).status == 200
    assert "a(b" not in backend.requests[0].headers and backend.requests[0].headers["x"] == "padded"


@pytest.mark.any_engine
def test_a_body_must_match_its_length_and_trailers_must_be_sound(site, origin):
    backend = origin()
    client = site(f"location / {{ proxy_pass http://{backend}; }}").client()
    assert [client.post("/", "1234", {"content-length": length}).status for length in "35"] == [400, 400]
    for trailers, end in ({":path": "/"}, True), ({"x": "a\r\nb"}, True), ({"x": "not the end"}, False):
        stream = client.begin("/", "POST", end=False)
        client.send_fields(stream, trailers, end)
        assert client.finish(stream).status == 400, trailers
    assert backend.requests == []


@pytest.mark.any_engine
def test_stream_ids_must_rise(site):
    client = site("return 200;").client(first_id=5)
    client.get()
    client.next_id = 3
    client.begin()
    assert client.wait_goaway() == PROTOCOL_ERROR


@pytest.mark.any_engine
@pytest.mark.limit("an HTTP/2 client's open streams")
def test_streams_beyond_the_limit_are_refused(site, origin):
    server = site(f"http2_max_concurrent_streams 2; location / {{ proxy_pass http://{origin(hangs)}; }}")
    client = server.client(acknowledges=False)
    streams = [client.begin() for _ in range(3)]
    client.finish(streams[2])
    assert [stream.reset for stream in streams] == [None, None, REFUSED_STREAM]


@pytest.mark.any_engine
def test_trailers_of_a_refused_stream_are_no_error(site):
    client = site("http2_body_preread_size 1k; return 200;").client(acknowledges=False)
    stream = client.new_stream()
    client.connection.send(client.encode(stream.id, request_fields()) + client.encode(stream.id, {"x": "1"}, end=True))
    assert client.finish(stream).reset == REFUSED_STREAM
    assert client.get().status == 200


def resets(_):
    peer = h2.connection.H2Connection()
    for number in range(1, 1000, 2):
        peer.send_headers(number, request_fields("/upload", "POST"))
        peer.reset_stream(number)
    return peer.data_to_send()


def opened(client):
    return client.encode(1, request_fields("/upload", "POST"))


FLOODS = {
    "resets": resets,

    "pings": lambda _: frame(PING, payload=bytes(8)) * 5000,
    "settings": lambda _: frame(SETTINGS) * 5000,
    "priorities": lambda _: frame(PRIORITY, 0, 1, bytes(5)) * 5000,
    "window updates": lambda _: frame(WINDOW_UPDATE, payload=words(1)) * 5000,
    "unknown frames": lambda _: frame(0x77) * 5000,
    "empty data": lambda client: opened(client) + frame(DATA, 0, 1) * 5000,

    "empty continuations": lambda _: frame(HEADERS, 0, 1, b"\x82") + frame(CONTINUATION, 0, 1) * 5000,
    "endless block": lambda _: frame(HEADERS, 0, 1, b"\x82") + frame(CONTINUATION, 0, 1, b"\x90" * 16000) * 8,
    "long field": lambda client: client.encode(1, request_fields(headers={"x": "~" * 9000})),
    "compression bomb": lambda _: frame(HEADERS, END_HEADERS | END_STREAM, 1,
                                        b"\x82\x86\x84\x40\x01x\x7f\xa1\x1e" + b"y" * 4000 + b"\xbe" * 10000),
}


@pytest.mark.limit("an HTTP/2 request's fields", "streams that a client resets", "HTTP/2 frames other than DATA")
def test_floods_end_their_connection_while_others_are_served(site, origin):
    server = site(f"location / {{ return 200; }} location /upload {{ proxy_pass http://{origin()}; }}")
    bystander = server.client()
    for name, flood in FLOODS.items():
        client = server.client()
        client.acknowledges = False
        client.connection.send(flood(client))
        assert bystander.get().status == 200
        assert client.wait_goaway() == ENHANCE_YOUR_CALM, name
        client.connection.close()
    assert "http2 flood detected" in server.log


def on_each(make):
    return lambda client, streams: b"".join(make(client, stream.id) for stream in streams)


def overflow_by_settings(_, streams):
    return (b"".join(frame(WINDOW_UPDATE, 0, stream.id, words(2**31 - 1 - 65535)) for stream in streams) +
            b"".join(frame(SETTINGS, payload=struct.pack(">HI", WINDOW, size)) for size in (65536, 65535)))


PROVOCATIONS = {
    "window overflow": on_each(lambda _, number: frame(WINDOW_UPDATE, 0, number, words(2**31 - 1))),
    "window overflow by settings": overflow_by_settings,
    "short body": on_each(lambda _, number: frame(DATA, END_STREAM, number, b"1")),
    "long body": on_each(lambda _, number: frame(DATA, 0, number, b"123")),
    "bad trailers": on_each(lambda client, number: client.encode(number, {"x": "not the end"})),
}


@pytest.mark.any_engine
@pytest.mark.parametrize("name", PROVOCATIONS)
@pytest.mark.limit("streams that a client resets")
def test_resets_that_a_client_provokes_count_too(site, origin, name):
    client = site(f"keepalive_requests 5000; location / {{ proxy_pass http://{origin()}; }}").client()
    client.widen(None, 1 << 24)
    fields = request_fields("/", "POST", {"content-length": "2"})
    while not client.goaway:
        streams = [client.new_stream() for _ in range(100)]
        heads = b"".join(client.encode(stream.id, fields) for stream in streams)
        client.connection.send(heads + PROVOCATIONS[name](client, streams))
        client.until(lambda: client.goaway or all(stream.ended or stream.reset for stream in streams))
    assert client.goaway[1] == ENHANCE_YOUR_CALM


@pytest.mark.any_engine
def test_ordinary_use_is_no_flood(site):
    client = site("keepalive_requests 5000; return 200 ok;").client()
    for _ in range(12):
        streams = [client.new_stream() for _ in range(100)]
        client.connection.send(b"".join(client.encode(stream.id, request_fields(), end=True) +
                                        frame(PING, payload=bytes(8)) + frame(WINDOW_UPDATE, payload=words(2))
                                        for stream in streams))
        assert all(client.finish(stream).text == "ok" for stream in streams)
        client.connection.send(b"".join(frame(RST_STREAM, 0, stream.id, words(CANCEL)) for stream in streams))


@pytest.mark.any_engine
@pytest.mark.modules("ssl")
def test_a_bad_preface_is_refused(weir, certs):
    server = weir(f"server {{ listen @port; listen @port2 ssl; http2 on; {certs()} }}")
    preface = b"PRI * HTTP/2.0\r\n\r\nXX\r\n\r\n"
    assert server.raw(preface).status == 400
    connection = server.connect(server.port2, tls=certs.client(alpn=["h2"]))
    connection.send(preface)
    server.wait_log("client sent invalid connection preface")
