"""Requests and responses on HTTP/3 streams."""

import threading

import pytest

from harness import echoes, hangs, replies, sends, wait_until
from harness.http3 import DATA, ENCODER, HEADERS, SERVER_CONTROL, SERVER_DECODER, frame, literals, prefixed
from harness.quic import numbers

pytestmark = [pytest.mark.any_engine, pytest.mark.modules("http_v3", "http_rewrite")]


def test_variables_and_the_log(weir, site, h3):
    server = weir("log_format f '$request $status $body_bytes_sent $request_completion';" + site("""
        access_log logs/access.log f; listen @port;
        return 200 "$http3|$http_host|$scheme|$server_protocol|$http_cookie";"""))
    answer = h3(server).request("/a?b", headers={":authority": "example.com:8443", "cookie": "a=1"})
    assert answer.text == "h3|example.com:8443|https|HTTP/3.0|a=1"
    assert server.wait_lines("logs/access.log") == [f"GET /a?b HTTP/3.0 200 {len(answer.body)} OK"]
    assert server.get().text.startswith("|localhost|http|")


def test_bodies_and_trailers_cross_the_proxy(weir, site, origin, h3):
    backend = origin(replies("pong", chunked=True, trailers={"X-Sum": "2"}))
    server = weir(site(f"""location / {{ proxy_pass http://{backend}; proxy_http_version 1.1;
        proxy_request_buffering off; proxy_pass_trailers on; }}"""))
    connection = h3(server)
    stream = connection.start(method="POST", body=b"pi", end=False)
    wait_until(lambda: backend.connections, "the request to begin")
    trailers = frame(HEADERS, b"\0\0" + literals({"x-sum": "1"}))
    connection.write(stream, frame(0x21, b"grease") + frame(DATA, b"ng") + trailers, end=True)
    answer = connection.response(stream)
    assert (answer.text, answer.trailers) == ("pong", {"x-sum": "2"})
    assert backend.requests[0].text == "ping"


@pytest.mark.modules("http_cache")
def test_the_cache_answers(weir, site, origin, h3):
    backend = origin(replies("x" * 100_000, headers={"Cache-Control": "max-age=600"}))
    connection = h3(weir("proxy_cache_path cache keys_zone=c:1m;" + site(f"""proxy_cache c;
        add_header x $upstream_cache_status; location / {{ proxy_pass http://{backend}; }}""")))
    assert len(connection.request().body) == 100_000
    assert wait_until(lambda: (answer := connection.request()).headers["x"] == "HIT" and answer.text, "a hit") \
        == "x" * 100_000


def test_early_hints_come_before_the_response(weir, site, origin, h3):
    backend = origin(sends(b"HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\nHTTP/1.1 204 No Content\r\n\r\n"))
    answer = h3(weir(site(f"early_hints 1; location / {{ proxy_pass http://{backend}; }}"))).request()
    assert (answer.interim, answer.status) == ([{":status": "103", "link": "</a>"}], 204)


def converse(connection, stream):
    assert connection.wait(lambda: connection.so_far(stream).status) == 200
    connection.write(stream, frame(DATA, b"ping"))
    assert connection.wait(lambda: connection.so_far(stream).body) == b"PING"


def test_a_websocket_reaches_an_http1_backend(weir, site, origin, h3):
    def upgrades(request):
        assert request.headers["Upgrade"] == "websocket" and request.headers["Sec-WebSocket-Key"]
        request.send(b"HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: upgrade\r\n\r\n")
        request.send(request.connection.read(4).upper())
        request.close()

    connection = h3(weir(site(f"""location / {{ proxy_pass http://{origin(upgrades)}; proxy_http_version 1.1;
        proxy_set_header Upgrade $http_upgrade; proxy_set_header Connection upgrade; }}""")))
    converse(connection, connection.start(method="CONNECT", headers={":protocol": "websocket"}, end=False))
    assert connection.frames(SERVER_CONTROL, skip=1)[0][1].endswith(b"\x08\1")


@pytest.mark.modules("http_tunnel")
def test_connect_opens_a_tunnel(weir, site, origin, h3):
    backend = origin.tcp(lambda peer: peer.send(peer.read(4).upper()))
    connection = h3(weir(site(f"location / {{ tunnel_pass {backend}; }}")))
    converse(connection, connection.start(None, "CONNECT", {":scheme": None, ":authority": str(backend)}, end=False))


@pytest.mark.parametrize("headers", [{":path": None}, {"Upper": "1"}, {"a": "b\r\nc: d"}, {"connection": "close"},
                                     {"content-length": "5"}, {"host": "other"}])
def test_a_malformed_request_gets_400_and_spares_the_connection(weir, site, h3, headers):
    connection = h3(weir(site("return 204;")))
    assert connection.request(headers=headers).status == 400
    assert connection.request().status == 204


def test_a_request_waits_for_the_dynamic_table(weir, site, h3):
    connection = h3(weir(site("return 200 $http_x;")))
    head = literals({":method": "GET", ":scheme": "https", ":authority": "localhost", ":path": "/"})
    waiting = connection.open(frame(HEADERS, b"\2\0" + head + b"\x80"))
    assert connection.request(headers={"x": "first"}).text == "first"
    connection.write(ENCODER, b"\2" + prefixed(0x20, 5, 4096) + b"\x41x\4late")
    assert connection.response(waiting).text == "late"
    connection.wait(lambda: b"\x80" in connection.streams[SERVER_DECODER].data)


def test_an_urgent_response_overtakes(weir, site, h3):
    connection = h3(weir(site("root @dir;"), files={"a": b"a" * 300_000, "b": b"b" * 30_000}))
    slow = connection.start("/a", headers={"priority": "u=5"})
    urgent = connection.start("/b", headers={"priority": "u=1"})
    connection.response(urgent)
    assert len(connection.streams[slow].data) < 100_000
    assert len(connection.response(slow).body) == 300_000


def test_an_unread_body_is_stopped(weir, site, h3):
    connection = h3(weir(site("return 204;")))
    stream = connection.start(method="POST", end=False)
    assert connection.response(stream).status == 204
    assert connection.wait(lambda: connection.streams[stream].stopped) == 0x100


def test_a_cut_response_is_reset(weir, site, origin, h3):
    backend = origin(sends(b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nhalf"))
    connection = h3(weir(site(f"location / {{ proxy_pass http://{backend}; }}")))
    assert connection.reset_of(connection.start()) == 0x102


def test_a_cancelled_request_frees_its_backend(weir, site, origin, h3):
    backend = origin(hangs)
    server = weir("log_format f $status;"
                  + site(f"access_log logs/access.log f; location / {{ proxy_pass http://{backend}; }}"))
    connection = h3(server)
    stream = connection.start()
    backend.wait_requests(1)
    connection.cancel(stream)
    connection.reset_of(stream)
    assert server.wait_lines("logs/access.log") == ["499"]


def test_a_slow_backend_outlasts_the_idle_timeout(weir, site, origin, h3):
    release = threading.Event()
    backend = origin(lambda request: release.wait() and request.reply("late"))
    connection = h3(weir(site(f"quic_idle_timeout 1s; location / {{ proxy_pass http://{backend}; }}")))
    stream = connection.start()
    timer = threading.Timer(1.5, release.set)
    timer.start()
    assert connection.response(stream).text == "late"


@pytest.mark.parametrize("stall", ["head", "body", "window"])
def test_a_stalled_stream_times_out(weir, site, origin, h3, stall):
    timeout = {"head": "client_header_timeout 1s", "body": "client_body_timeout 50ms", "window": "send_timeout 50ms"}
    server = weir(site(f"{timeout[stall]}; location / {{ proxy_pass http://{origin(echoes)}; }}"))
    connection = h3(server, window=10)
    stream = connection.open(b"\1\x10\0", end=False) if stall == "head" else \
        connection.start(method="POST", body=b"x", end=stall == "window")
    assert connection.reset_of(stream) == 0x10c
    server.wait_log("client timed out")


def test_keepalive_requests_ends_the_connection_gracefully(weir, site, h3):
    connection = h3(weir(site("keepalive_requests 2; return 204;")))
    assert [connection.request().status for _ in range(2)] == [204, 204]
    assert (connection.goaway(), connection.closed()) == (8, 0x100)


def test_an_idle_connection_is_closed(weir, site, h3):
    connection = h3(weir(site("keepalive_timeout 50ms; return 204;")))
    connection.request()
    assert connection.closed() == 0x100


def test_hq_is_served_only_where_it_is_on(weir, site, h3):
    server = weir(site("http3_hq on; return 200 $http3:$request;") + site("server_name plain; return 204;"))
    connection = h3(server, alpn="hq-interop", control=None)
    stream = connection.streams[connection.open(b"GET /a\r\n")]
    connection.wait(lambda: stream.ended)
    assert stream.data == b"hq:GET /a"
    assert h3(server, alpn="hq-interop", sni="plain", shake=False).closed() == 0x178


def test_a_server_with_http3_off_is_not_reached(weir, site, h3):
    server = weir(site("return 204;") + site("server_name off; http3 off; return 204;"))
    assert h3(server, sni="off", shake=False).closed() == 0x178
    assert h3(server).request(headers={":authority": "off"}).status == 421


@pytest.mark.parametrize("sent", [b"", b"\1", frame(HEADERS, b"\2\0\x80")], ids=["nothing", "a byte", "a waiting head"])
def test_the_encoder_hears_of_a_request_that_is_reset_early(weir, site, h3, sent):
    connection = h3(weir(site("return 204;")))
    if sent:
        connection.write(4, sent)
    connection.send(numbers(0x04, 4, 0x10c, len(sent)))
    assert connection.reset_of(4) == 0x10c
    assert connection.wait(lambda: connection.streams[SERVER_DECODER].data[1:]) == b"\x44"


def test_a_new_client_is_told_to_go_even_if_its_first_head_never_ends(weir, site, certs, h3):
    server = weir(site("return 204;"))
    connection = h3(server)
    server.reload(site(f"ssl_verify_client on; ssl_client_certificate {certs.ca.cert};"))
    connection.cancel(connection.open(b"\1\x10\0", end=False))
    assert connection.closed() == 0x100
