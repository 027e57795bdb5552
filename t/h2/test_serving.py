"""Requests from HTTP/2 clients: negotiation, bodies, flow control, tunnels and push."""

import base64
import os

import pytest
from harness import echoes, hangs, replies, run, sends
from harness.http2 import (COMPRESSION_ERROR, CONNECT_PROTOCOL, DATA, ENABLE_PUSH, END_HEADERS, END_STREAM, HEADERS,
                           INADEQUATE_SECURITY, INTERNAL_ERROR, MAX_FRAME_SIZE, MAX_STREAMS, NO_ERROR, PADDED,
                           PRIORITY, SETTINGS, TABLE_SIZE, WINDOW, Client, frame, words)

pytestmark = [pytest.mark.modules("http_v2", "http_rewrite")]


@pytest.mark.modules("ssl")
def test_curl_gets_http2_by_alpn_and_by_prior_knowledge(weir, certs):
    server = weir(f"""server {{ listen @port; listen @port2 ssl; http2 on; {certs()}
                      return 200 "$http2 $server_protocol $http_host"; }}""")
    curl = ["curl", "-sSk", "-H", "Host: example.test:81"]
    assert run(curl + ["--http2-prior-knowledge", server.url("/")]).stdout == "h2c HTTP/2.0 example.test:81"
    assert run(curl + [server.url("/", server.port2, "https")]).stdout == "h2 HTTP/2.0 example.test:81"
    assert run(curl + [server.url("/")]).stdout == " HTTP/1.1 example.test:81"


def test_h2load_gets_every_proxied_response(site, origin):
    server = site(f"location / {{ proxy_pass http://{origin(replies('x' * 3000))}; }}")
    report = run(["h2load", "-n200", "-c2", "-m8", server.url("/")]).stdout
    assert "200 succeeded" in report and "(600000) data" in report


@pytest.mark.parametrize("tuning", ["", "http2_autotune on; http2_padding 100; http2_window 1k 64k;"])
def test_large_bodies_arrive_whole_in_both_directions(site, origin, tuning):
    content = os.urandom(700_000)
    server = site(f"{tuning} location /echo {{ proxy_pass http://{origin(echoes)}; }}", files={"big": content})
    assert run(["nghttp", server.url("/big")]).data == content
    assert run(["nghttp", "-d", server.dir / "big", server.url("/echo")]).data == content


@pytest.mark.any_engine
def test_upgrade_to_h2c_is_off_by_default(weir):
    server = weir("""http2 on;
        server { listen @port; return 200 $server_protocol; }
        server { listen @port2; http2_upgrade on; return 200 "$server_protocol $request_uri $http_x_a"; }""")
    assert run(["curl", "-sS", "--http2", server.url("/")]).stdout == "HTTP/1.1"
    assert run(["curl", "-sS", "--http2", "-HX-A: b", server.url("/p?q", server.port2)]).stdout == "HTTP/2.0 /p?q b"
    offer = {"Connection": "Upgrade, HTTP2-Settings", "Upgrade": "h2c", "HTTP2-Settings": "AAA"}
    assert server.get("/", offer, port=server.port2).status == 400
    assert server.post("/", b"body", offer, port=server.port2).text.startswith("HTTP/1.1")


@pytest.mark.any_engine
def test_settings_follow_the_directives(site):
    client = site("http2_max_concurrent_streams 7; http2_window 100k 1m; http2_table_size decoder=8k;").client()
    client.sync()
    assert client.settings.items() >= {MAX_STREAMS: 7, WINDOW: 102400, TABLE_SIZE: 8192, CONNECT_PROTOCOL: 1}.items()
    assert client[0].credit == (1 << 20) - 65535


@pytest.mark.any_engine
@pytest.mark.parametrize("directive, complaint", [
    ("http2_window 0;", "must be from 1"), ("http2_window 1k 1k;", "must be from 65535"),
    ("http2_table_size coder=1;", "invalid parameter"), ("http2_trace t.log bodies;", "invalid parameter"),
    ("http2_push /a; http2_push off;", "cannot be used"), ("http2_chunk_size 0;", "must be from 1")])
def test_bad_settings_are_refused(weir, directive, complaint):
    assert complaint in weir.refuses(directive)


@pytest.mark.any_engine
def test_chunk_size_and_padding_shape_data_frames(site):
    client = site("http2_chunk_size 10; return 200 0123456789abcde;").client()
    client.get()
    assert [f.payload for f in client.frames if f.type == DATA] == [b"0123456789", b"abcde"]
    client = site("http2_padding 20; return 200 abc;").client()
    assert client.get().text == "abc"
    assert [(f.flags & PADDED, len(f.payload)) for f in client.frames if f.type == DATA] == [(PADDED, 23)]


@pytest.mark.any_engine
def test_cookies_are_joined_and_trailers_are_passed_back(site, origin):
    backend = origin(replies("ok", headers={"Keep-Alive": "5"}, chunked=True, trailers={"X-Sum": "9"}))
    client = site(f"""location / {{ proxy_pass http://{backend}; proxy_request_buffering off;
                                    proxy_pass_trailers on; }}""").client()
    stream = client.begin("/", "POST", [("cookie", "a=1"), ("cookie", "b=2")], end=False)
    client.send_data(stream, "body")
    client.send_fields(stream, {"x-check": "7"}, end=True)
    client.finish(stream)
    assert (stream.text, stream.trailers["x-sum"]) == ("ok", "9") and "keep-alive" not in stream.headers
    request, = backend.requests
    assert (request.headers.get_all("Cookie"), request.text) == (["a=1; b=2"], "body")


@pytest.mark.any_engine
def test_large_frames_are_taken_and_small_ones_are_joined(site, origin):
    backend = origin()
    client = site(f"location / {{ proxy_pass http://{backend}; proxy_request_buffering off; }}").client()
    stream = client.begin("/", "POST", end=False)
    client.connection.send(frame(DATA, 0, stream.id, b"x" * 30000) + frame(DATA, 0, stream.id, b"y") * 20)
    client.send_data(stream, "", end=True)
    assert client.finish(stream).status == 200
    assert backend.requests[0].text == "x" * 30000 + "y" * 20 and len(backend.requests[0].chunks) < 20


@pytest.mark.any_engine
@pytest.mark.parametrize("frame_size, frames", [(16384, 3), (30000, 2), (65536, 1)])
def test_a_long_head_is_cut_by_the_clients_frame_size(site, frame_size, frames):
    client = site("add_header X-Long $http_x; " * 5 + "return 204;").client({MAX_FRAME_SIZE: frame_size})
    assert client.get(headers={"x": "X" * 8000}).headers.get_all("x-long") == ["X" * 8000] * 5
    assert len([f for f in client.frames if f.stream == 1]) == frames


@pytest.mark.any_engine
def test_trailers_do_not_wait_for_a_window(site):
    client = site("add_trailer X-End yes; return 200 1234;").client({WINDOW: 4})
    assert client.get().trailers["x-end"] == "yes"


@pytest.mark.any_engine
def test_early_hints_come_before_the_response(site, origin):
    backend = origin(sends("HTTP/1.1 103 Early Hints\r\nLink: </a.css>\r\n\r\nHTTP/1.1 204 No Content\r\n\r\n"))
    response = site(f"early_hints 1; location / {{ proxy_pass http://{backend}; }}").client().get()
    assert [(head[":status"], head["link"]) for head in response.interim] == [("103", "</a.css>")]
    assert response.status == 204


@pytest.mark.any_engine
def test_a_dependent_stream_waits_for_its_parent(site):
    client = site("", files={"f": "x" * 20000}).client({WINDOW: 0})
    child, parent = client.begin("/f"), client.begin("/f")
    client.until(lambda: child.headers and parent.headers)
    client.connection.send(frame(PRIORITY, 0, child.id, words(parent.id) + b"\x10") +
                           frame(SETTINGS, payload=b"\0\4" + words(65535)))
    client.finish(child)
    assert [f.stream for f in client.frames if f.type == DATA] == [parent.id] * 3 + [child.id] * 3


@pytest.mark.limit("request body held for one HTTP/2 stream")
def test_the_window_of_an_upload_stays_shut_until_the_backend_takes_it(site, h2_backend):
    backend = h2_backend()
    client = site(f"""http2_window 32k; location /other {{ return 200; }}
        location / {{ proxy_pass http://{backend}; proxy_http_version 2; proxy_request_buffering off; }}""").client()
    upload, sent = client.begin("/", "POST", end=False), 0
    peer = backend.accept()
    request = peer.request()
    while room := 32768 + upload.credit - sent:
        client.send_data(upload, b"x" * room)
        sent += room
        client.sync()
        client.sync()
        assert sent < 400_000
    assert client.get("/other").status == 200

    credit = upload.credit
    peer.widen(None, 1 << 20)
    peer.widen(request, 1 << 20)
    peer.until(lambda: len(request.body) == sent)
    client.until(lambda: upload.credit > credit)


def test_an_unwanted_body_is_called_off_after_the_response(site):
    client = site("return 200 done;").client()
    stream = client.begin("/", "POST", end=False)
    client.until(lambda: stream.reset is not None)
    assert (stream.text, stream.ended, stream.reset) == ("done", True, NO_ERROR)


def test_a_broken_response_resets_its_stream(site, origin):
    backend = origin(sends("HTTP/1.1 200 OK\r\nContent-Length: 10\r\n\r\nhalf"))
    response = site(f"location / {{ proxy_pass http://{backend}; }}").client().get()
    assert (response.ended, response.reset) == (False, INTERNAL_ERROR)


@pytest.mark.modules("access_log")
def test_a_cancelled_stream_frees_its_backend(site, origin):
    backend = origin(hangs)
    server = site(f"access_log logs/access.log; location / {{ proxy_pass http://{backend}; }}")
    client = server.client()
    stream = client.begin()
    backend.wait_requests()
    client.reset(stream)
    assert '"GET / HTTP/2.0" 499' in server.wait_lines("logs/access.log")[0]


WEBSOCKET = {":method": "CONNECT", ":protocol": "websocket"}
UPGRADING = "proxy_set_header Upgrade $http_upgrade; proxy_set_header Connection upgrade;"


def test_extended_connect_becomes_an_upgrade(site, origin):
    def talk(request):
        request.send("HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: upgrade\r\n"
                     "Sec-WebSocket-Accept: x\r\n\r\n")
        request.send(request.connection.read(9).upper())
        request.close()
    backend = origin(talk)
    client = site(f"location / {{ proxy_pass http://{backend}; {UPGRADING} }}").client()
    stream = client.begin("/chat", pseudo=WEBSOCKET, end=False)
    client.send_data(stream, "early")
    client.until(lambda: stream.headers)
    client.send_data(stream, "late")
    assert (client.finish(stream).status, stream.text) == (200, "EARLYLATE")
    assert not {"upgrade", "connection", "sec-websocket-accept"} & {name for name, _ in stream.headers.items()}
    request, = backend.requests
    assert (request.method, request.target, request.headers["Upgrade"]) == ("GET", "/chat", "websocket")
    assert len(base64.b64decode(request.headers["Sec-WebSocket-Key"])) == 16


@pytest.mark.any_engine
def test_an_ignored_upgrade_does_not_look_like_an_open_tunnel(site):
    assert site("return 200 page;").client().get(pseudo=WEBSOCKET, end=False).status == 501


@pytest.mark.any_engine
def test_configured_and_preloaded_paths_are_pushed(site):
    server = site("""location = / {
        http2_push /a; http2_push_preload on; return 200;
        add_header Link '</b>; rel="next preload"; title="x, y", </c>; rel=preload; nopush, <//other/d>; rel=preload';
    }""", files={"a": "A", "b": "B"})
    client = server.client()
    client.get(headers={"accept-encoding": "br"})
    assert [(push.promise[":path"], client.finish(push).text) for push in client.pushes] == [("/a", "A"), ("/b", "B")]
    assert client.pushes[0].promise["accept-encoding"] == "br"
    unwilling = server.client({ENABLE_PUSH: 0})
    assert unwilling.get().status == 200 and unwilling.pushes == []


@pytest.mark.any_engine
@pytest.mark.limit("pushes in progress")
def test_pushes_in_progress_are_limited(site):
    client = site("http2_max_concurrent_pushes 1; location = / { http2_push /a; http2_push /b; return 200; }",
                  files={"a": "A"}).client()
    for count in 1, 2:
        client.get()
        assert [client.finish(push).text for push in client.pushes] == ["A"] * count


@pytest.mark.any_engine
def test_trace_shows_heads_and_frames_as_text(site):
    server = site("http2_trace logs/trace requests responses frames; return 204;")
    server.client().get("/x", {"x-bell": "a\x07b"})
    server.wait_log("stream 1 sent HEADERS", file="logs/trace")
    assert {":path: /x", "x-bell: a\\x07b", ":status: 204"} <= set(server.lines("logs/trace"))


@pytest.mark.any_engine
def test_a_whole_byte_of_huffman_padding_is_tolerated(site):
    client = site("return 200 $http_host;").client()
    localhost = bytes.fromhex("a0e41d139d09")

    def ask(padding):
        stream = client.new_stream()
        block = b"\x82\x86\x84\x01" + bytes([0x80 + len(localhost + padding)]) + localhost + padding
        client.send(HEADERS, END_HEADERS | END_STREAM, stream.id, block)
        return stream
    assert client.finish(ask(b"\xff")).text == "localhost"
    ask(b"\xff\xff")
    assert client.wait_goaway() == COMPRESSION_ERROR


@pytest.mark.any_engine
def test_a_server_without_http2_is_not_reached_through_another(weir):
    server = weir("server { listen @port; http2 on; } server { listen @port; server_name plain; return 200; }")
    assert Client(server.connect()).get(pseudo={":authority": "plain"}).status == 421


@pytest.mark.any_engine
@pytest.mark.modules("ssl")
def test_the_server_that_offers_http2_by_sni_also_serves_it(weir, certs):
    server = weir(f"""{certs()} server {{ listen @port ssl; }}
        server {{ listen @port; server_name b.test; http2 on; return 200; }}""")
    for name in "b.test", "B.Test", "b.test.":
        client = Client(server.connect(tls=certs.client(alpn=["h2"], verify=False), sni=name))
        assert client.get(pseudo={":authority": name}).status == 200


@pytest.mark.any_engine
@pytest.mark.modules("ssl")
def test_cipher_block_list(weir, certs):
    server = weir(f"""http2 on; {certs()} ssl_protocols TLSv1.2; ssl_ciphers ECDHE-ECDSA-AES128-SHA256;
        server {{ listen @port ssl; return 200; }} server {{ listen @port2 ssl; http2_cipher_block_list on; }}""")
    tls = certs.client(alpn=["h2"])
    assert Client(server.connect(tls=tls)).get().status == 200
    assert Client(server.connect(server.port2, tls=tls), acknowledges=False).wait_goaway() == INADEQUATE_SECURITY
