"""HTTP/2 to backends: sharing connections, limits, retries and bad responses."""

import os

import pytest
from harness import Closed, run
from harness.http2 import (CANCEL, CONNECT_PROTOCOL, DATA, END_HEADERS, END_STREAM, GOAWAY, INTERNAL_ERROR,
                           MAX_STREAMS, NO_ERROR, PUSH_PROMISE, REFUSED_STREAM, SETTINGS, WINDOW, frame, request_fields,
                           words)

pytestmark = [pytest.mark.modules("http_v2")]


@pytest.fixture
def proxy(site, h2_backend):
    """weir in front of a backend that the test plays."""
    def start(inside="", upstream="keepalive 4;"):
        backend = h2_backend()
        return site(f"location / {{ proxy_pass http://app; proxy_http_version 2; {inside} }}",
                    f"upstream app {{ server {backend}; {upstream} }}"), backend
    return start


def ask(server, path="/", method="GET", body=None, headers=None):
    connection = server.connect()
    connection.send_request(method, path, body, headers)
    return connection


def test_64_clients_share_one_connection(proxy):
    server, backend = proxy()
    clients = [ask(server, f"/{number}") for number in range(64)]
    peer = backend.accept()
    for request in reversed([peer.request() for _ in clients]):
        peer.reply(request, request.headers[":path"])
    assert [client.response().text for client in clients] == [f"/{number}" for number in range(64)]
    assert backend.connections == 1


@pytest.mark.modules("ssl")
def test_nghttpd_over_tls_with_large_bodies(site, daemon, certs):
    content, certificate = os.urandom(900_000), certs()
    nghttpd = daemon(["nghttpd", "-a", "127.0.0.1", "-d", "@dir", "--echo-upload", "-m", "3", "@port",
                      certificate.key, certificate.cert], files={"big": content, "small": "x" * 100})
    server = site(f"location / {{ proxy_pass https://{nghttpd}; proxy_http_version 2; }}")
    assert server.get("/big").body == content
    assert server.post("/", content).body == content
    assert "200 2xx" in run(["h2load", "-n200", "-m20", server.url("/small")]).stdout


@pytest.mark.any_engine
def test_the_request_head(proxy):
    server, backend = proxy("proxy_set_header Host example.test; proxy_set_header Connection close;"
                            "proxy_http2_cookie_crumbling on; proxy_http2_window 1k;")
    ask(server, "/a%20b?c", "POST", b"body", {"Cookie": "a=1; b=2", "X-Mixed": "Case"})
    peer = backend.accept()
    request = peer.finish(peer.request())
    assert sorted(request.headers.items()) == [
        (":authority", "example.test"), (":method", "POST"), (":path", "/a%20b?c"), (":scheme", "http"),
        ("content-length", "4"), ("cookie", "a=1"), ("cookie", "b=2"), ("x-mixed", "Case")]
    assert (request.text, peer.settings[WINDOW]) == ("body", 1024)


@pytest.mark.any_engine
def test_request_trailers_are_passed_on(proxy):
    server, backend = proxy("proxy_request_buffering off;")
    client = server.client()
    stream = client.begin("/", "POST", end=False)
    peer = backend.accept()
    request = peer.request()
    client.send_data(stream, "body")
    client.send_fields(stream, {"x-check": "7", "content-length": "1"}, end=True)
    assert (peer.finish(request).text, list(request.trailers.items())) == ("body", [("x-check", "7")])


@pytest.mark.parametrize("directive, settings", [("", {MAX_STREAMS: 2}), ("proxy_http2_max_concurrent_streams 2;", {})])
@pytest.mark.limit("requests on one connection to an HTTP/2 backend")
def test_requests_beyond_a_stream_limit_get_another_connection(proxy, directive, settings):
    server, backend = proxy(directive)
    client = server.client()
    streams = [client.begin() for _ in range(4)]
    for _ in range(2):
        client.sync()
        peer = backend.accept(settings)
        for request in [peer.request(), peer.request()]:
            peer.reply(request)
    assert [client.finish(stream).status for stream in streams] == [200] * 4
    assert backend.connections == 2


def test_goaway_lets_accepted_streams_finish_and_the_rest_move(proxy):
    server, backend = proxy()
    accepted = ask(server, "/accepted")
    old = backend.accept()
    first = old.request()
    unprocessed = ask(server, "/unprocessed", "POST", b"pay")
    old.request()
    old.send(GOAWAY, payload=words(first.id, NO_ERROR))
    new = backend.accept()
    repeated = new.finish(new.request())
    new.reply(repeated, repeated.text)
    old.reply(first, "finished")
    assert (accepted.response().text, unprocessed.response().text) == ("finished", "pay")
    with pytest.raises(Closed):
        old.until(lambda: False)


@pytest.mark.any_engine
def test_a_refused_post_is_sent_again_but_a_reset_one_is_not(proxy):
    server, backend = proxy()
    client = ask(server, "/", "POST", b"pay")
    peer = backend.accept()
    peer.reset(peer.request(), REFUSED_STREAM)
    again = peer.finish(peer.request())
    assert again.text == "pay"
    peer.reset(again, INTERNAL_ERROR)
    assert client.response().status == 502
    peer.sync()
    assert max(peer.streams) == again.id


@pytest.mark.limit("response body held for one stream")
def test_a_client_that_does_not_read_stalls_only_its_own_stream(proxy):
    server, backend = proxy("proxy_buffering off; proxy_http2_window 64k;")
    slow = server.client({WINDOW: 0})
    download = slow.begin("/slow")
    peer = backend.accept()
    request, sent = peer.request(), 0
    peer.send_fields(request, {":status": "200"})
    while room := 65536 + request.credit - sent:
        peer.send_data(request, b"x" * room)
        sent += room
        peer.sync()
        peer.sync()
        assert sent < 1_000_000

    quick = ask(server, "/quick")
    peer.reply(peer.request(), "quick")
    assert quick.response().text == "quick"
    peer.send_data(request, "", end=True)
    peer.connection.half_close()
    slow.widen(None, sent)
    slow.widen(download, sent + 1)
    assert slow.finish(download).body == b"x" * sent and download.ended


@pytest.mark.any_engine
def test_keepalive_limits_apply(proxy):
    server, backend = proxy(upstream="keepalive 1; keepalive_requests 2;")
    first = ask(server)
    peer = backend.accept()
    peer.reply(peer.request())
    assert first.response().status == 200
    second = ask(server)
    peer.reply(peer.request())
    assert second.response().status == 200
    assert peer.wait_goaway() == NO_ERROR and peer.connection.closed()


def test_an_idle_connection_outlives_a_reload_and_its_close_is_noticed(proxy):
    server, backend = proxy()
    client = ask(server)
    peer = backend.accept()
    peer.reply(peer.request())
    client.response()
    server.reload()
    client = ask(server)
    peer.reply(peer.request())
    assert client.response().status == 200
    peer.connection.close()
    client = ask(server)
    peer = backend.accept()
    peer.reply(peer.request())
    assert client.response().status == 200


@pytest.mark.any_engine
def test_a_silent_connection_gets_no_more_requests(proxy):
    server, backend = proxy()
    client = server.client()
    client.begin("/lasting")
    silent = backend.accept()
    silent.request()
    silent.sync()
    silent.acknowledges = False
    abandoned = client.begin("/abandoned")
    request = silent.request()
    client.reset(abandoned)
    silent.until(lambda: request.reset == CANCEL and silent.frames.count((SETTINGS, 0, 0, b"")))
    client.begin("/next")
    assert backend.accept().request().headers[":path"] == "/next"


@pytest.mark.any_engine
def test_settings_timeout(proxy):
    server, _ = proxy("proxy_http2_settings_timeout 100ms;")
    assert server.get("/").status == 504


@pytest.mark.any_engine
def test_malformed_heads_get_502_and_spare_the_connection(proxy):
    server, backend = proxy()
    ok, peer = (":status", "200"), None
    for fields in ([ok, ("x", "a\r\nevil: 1")], [ok, ("X", "1")], [ok, ("a(b", "1")], [("x", "1")], [ok, ok],
                   [(":status", "2000")], [(":status", "101")], [(":status", "103")], [ok, (":path", "/")],
                   [ok, ("content-length", "5")], [ok, ("content-length", "x")]):
        client = ask(server)
        peer = peer or backend.accept()
        peer.send_fields(peer.request(), fields, end=True)
        assert client.response().status == 502, fields


@pytest.mark.any_engine
@pytest.mark.parametrize("length", ["3", "4", "9"])
def test_a_body_of_the_wrong_length_is_not_passed_off_as_whole(proxy, length):
    server, backend = proxy()
    client = ask(server)
    peer = backend.accept()
    request = peer.request()
    peer.send_fields(request, {":status": "200", "content-length": length})
    peer.connection.send(frame(DATA, 0, request.id, b"1234") + frame(DATA, END_STREAM, request.id, b"5"))
    with pytest.raises(ConnectionError):
        client.response()


@pytest.mark.any_engine
def test_a_whole_body_does_not_wait_for_the_end_of_its_stream(proxy):
    server, backend = proxy()
    client = ask(server)
    peer = backend.accept()
    request = peer.request()
    peer.send_fields(request, {":status": "200", "content-length": "4"})
    peer.send_data(request, "1234")
    assert client.response().text == "1234"


@pytest.mark.any_engine
@pytest.mark.modules("ssl")
def test_cipher_block_list(site, h2_backend, certs):
    backend = h2_backend(tls=certs.server(alpn=["h2"]))
    server = site(f"""location / {{
        proxy_pass https://{backend}; proxy_http_version 2; proxy_http2_cipher_block_list on;
        proxy_ssl_protocols TLSv1.2; proxy_ssl_ciphers ECDHE-ECDSA-AES128-SHA256; }}""")
    assert server.get("/").status == 502
    assert "cipher that HTTP/2 forbids" in server.log


@pytest.mark.any_engine
def test_an_http1_backend_is_named_as_such(site, origin):
    def refuse(connection):
        connection.send("HTTP/1.1 400 Bad Request\r\n\r\n")
        connection.read_all()
    backend = origin.tcp(refuse)
    server = site(f"location / {{ proxy_pass http://{backend}; proxy_http_version 2; }}")
    assert server.get("/").status == 502
    assert "does not speak HTTP/2" in server.log


@pytest.mark.any_engine
def test_a_backend_promise_is_relayed(proxy):
    server, backend = proxy("http2_push_preload on;")
    client = server.client()
    page = client.begin("/page")
    peer = backend.accept()
    request = peer.request()
    peer.send(PUSH_PROMISE, END_HEADERS, request.id, words(2) + peer.encoder.encode(request_fields("/style")))
    peer.reply(request, "page")
    pushed = peer.request()
    peer.reply(pushed, pushed.headers[":path"])
    assert client.finish(page).text == "page"
    assert [client.finish(push).text for push in client.pushes] == ["/style"]


def test_an_upgrade_becomes_an_extended_connect(proxy):
    server, backend = proxy("proxy_set_header Upgrade $http_upgrade;")
    client = ask(server, headers={"Upgrade": "websocket", "Connection": "Upgrade",
                                  "Sec-WebSocket-Key": "dGhlIHNhbXBsZSBub25jZQ=="})
    peer = backend.accept({CONNECT_PROTOCOL: 1})
    request = peer.request()
    assert (request.headers[":method"], request.headers[":protocol"]) == ("CONNECT", "websocket")
    peer.send_fields(request, {":status": "200"})
    head = client.read_head()
    assert (head.status, head.headers["Sec-WebSocket-Accept"]) == (101, "s3pPLMBiTxaQ9kYGzzhZRbK+xOo=")
    client.send("ping")
    peer.until(lambda: request.body == b"ping")
    peer.send_data(request, "pong", end=True)
    assert client.read_all() == b"pong"
    peer.until(lambda: request.reset == NO_ERROR)


@pytest.mark.any_engine
def test_an_unbuffered_body_is_not_put_in_a_file(proxy):
    server, backend = proxy("proxy_request_buffering off; client_body_in_file_only on;"
                            "add_header X-Kept [$request_body][$request_body_file];")
    client = ask(server, "/", "POST", b"short")
    peer = backend.accept()
    peer.reply(peer.finish(peer.request()))
    assert client.response().headers["X-Kept"] == "[short][]"
