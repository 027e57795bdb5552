"""What becomes of a backend's answer."""
import contextlib
import os
import threading

import pytest
from harness import chunked, gateways, in_turn, replies, sends, wait_until


def proxy(weir, backend, settings="", more=""):
    return weir(f"""upstream app {{ server {backend}; }}
        server {{ listen @port; location / {{ proxy_pass http://app; {settings} }} {more} }}""")


@pytest.mark.parametrize("settings", ["", "proxy_buffering off;", "proxy_max_temp_file_size 0;"])
@pytest.mark.parametrize("is_chunked", [False, True])
def test_large_bodies_arrive_whole_on_one_connection(weir, origin, settings, is_chunked):
    body = os.urandom(4_000_000)
    backend = origin(replies(body, chunked=is_chunked))
    client = proxy(weir, backend, settings).connect()
    assert [client.get("/").body == body for _ in range(3)] == [True] * 3
    assert len(backend.connections) == 1


def test_buffering_frees_the_backend_from_a_slow_client(weir, origin):
    body, sent = os.urandom(24_000_000), threading.Event()

    def sends_all(request):
        request.reply(body)
        sent.set()

    server = proxy(weir, origin(sends_all))
    client = server.connect(receive_buffer=65536)
    client.send_request("GET", "/")
    assert sent.wait(30)
    server.wait_log("buffered to a temporary file")
    assert client.response().body == body


def test_failing_disk_only_ends_the_buffering(weir, origin):
    body = os.urandom(16_000_000)
    server = proxy(weir, origin(replies(body)), "proxy_temp_path @dir/spill;")
    os.rmdir(f"{server.dir}/spill")
    client = server.connect(receive_buffer=65536)
    client.send_request("GET", "/")
    server.wait_log("buffering an upstream response .* failed")
    assert client.response().body == body


def test_events_are_not_held_back(weir, origin):
    seen = threading.Event()

    def streams(request):
        request.send(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n" + chunked("data: 1\n\n", last=False))
        seen.wait(30)
        request.send(chunked("data: 2\n\n"))

    client = proxy(weir, origin(streams)).connect()
    client.send_request("GET", "/")
    response = client.read_head()
    assert response.read_chunk() == b"data: 1\n\n"
    seen.set()
    assert response.read_chunk() == b"data: 2\n\n"


@pytest.mark.limit("a response head")
def test_head_may_grow_to_its_limit(weir, origin):
    backend = origin(in_turn(*(replies("ok", headers={"Set-Cookie": "c" * size}) for size in (60_000, 70_000))))
    server = proxy(weir, backend)
    assert len(server.get("/").headers["Set-Cookie"]) == 60_000
    assert server.get("/").status == 502
    server.wait_log("too big header.*proxy_max_header_size")


@pytest.mark.any_engine
def test_ambiguous_framing_is_a_bad_gateway(weir, origin):
    heads = [b"Content-Length: 2\r\nContent-Length: 3", b"Content-Length: 2\r\nTransfer-Encoding: chunked",
             b"Content-Length: +2", b"Content-Length : 2", b"Transfer-Encoding: gzip", b"A: b\rContent-Length: 2",
             b"A: b\r\n folded"]
    backend = origin(in_turn(*(sends(b"HTTP/1.1 200 OK\r\n" + head + b"\r\n\r\nok") for head in heads),
                             sends(b"not HTTP"), sends(b"HTTP/1.1 101 Switching Protocols\r\n\r\n")))
    server = proxy(weir, backend)
    assert [server.get("/").status for _ in range(len(heads) + 2)] == [502] * (len(heads) + 2)


@pytest.mark.parametrize("version", ["1.0", "1.1"])
@pytest.mark.parametrize("rest", [b"Content-Length: 9\r\n\r\nhalf", b"Transfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n",
                                  b"Transfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\nzz\r\n"])
def test_cut_response_is_not_presented_as_complete(weir, origin, version, rest):
    server = proxy(weir, origin(sends(b"HTTP/1.1 200 OK\r\n" + rest)))
    with pytest.raises(ConnectionError):
        server.get("/", version=version)


def test_trailers_and_early_hints(weir, origin):
    backend = origin(sends(b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n"
                           b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\nX-Sum: 7\r\n\r\n"))
    response = proxy(weir, backend, "early_hints 1; proxy_pass_trailers on;").get("/")
    assert [(hint.status, hint.headers["Link"]) for hint in response.interim] == [(103, "</a>")]
    assert (response.text, response.trailers["X-Sum"]) == ("ok", "7")


@pytest.mark.any_engine
def test_accel_redirect_and_intercepted_errors(weir, origin):
    backend = origin(in_turn(replies("", headers={"X-Accel-Redirect": "/private?a=1", "Set-Cookie": "k=v"}),
                             replies("", headers={"X-Accel-Redirect": "/a/../../etc"}), replies("theirs", 503)))
    server = proxy(weir, backend, "proxy_intercept_errors on; error_page 503 /private;",
                   "location /private { internal; return 200 'ours $args'; }")
    response = server.get("/")
    assert (response.text, response.headers["Set-Cookie"]) == ("ours a=1", "k=v")
    assert server.get("/").status == 404
    response = server.get("/")
    assert (response.status, response.text) == (503, "ours ")


@pytest.mark.any_engine
def test_redirects_and_cookies_are_made_public(weir, origin):
    backend = origin(replies("", 302,
                             {"Location": "http://app/next", "Set-Cookie": "a=b; Domain=.app; Path=/in/x; Secure"}))
    server = proxy(weir, backend, """proxy_cookie_domain app example.com; proxy_cookie_path /in/ /;
        proxy_cookie_flags a nosecure samesite=lax;""")
    headers = server.get("/").headers
    assert headers["Location"] == f"http://localhost:{server.port}/next"
    assert headers["Set-Cookie"] == "a=b; Domain=.example.com; Path=/x; SameSite=Lax"


def test_upgraded_connection_carries_bytes_both_ways(weir, origin):
    def shouts(request):
        request.send(b"HTTP/1.1 101 Switching Protocols\r\nUpgrade: shout\r\nConnection: upgrade\r\n\r\nhi")
        request.send(request.connection.read_all().upper())
        request.close()

    server = proxy(weir, origin(shouts), "proxy_set_header Upgrade $http_upgrade; proxy_set_header Connection upgrade;")
    client = server.connect()
    client.send(b"GET / HTTP/1.1\r\nHost: a\r\nUpgrade: shout\r\nConnection: upgrade\r\n\r\nearly ")
    assert client.read_head().headers["Upgrade"] == "shout"
    client.send(b"x" * 500_000)
    client.half_close()
    assert client.read_all() == b"hiEARLY " + b"X" * 500_000


def test_client_that_leaves_frees_the_backend(weir, origin):
    backend = origin(lambda request: request.connection.closed())
    server = proxy(weir, backend)
    client = server.connect()
    client.send_request("GET", "/")
    backend.wait_requests(1)
    client.close()
    assert " 499 " in server.wait_lines("logs/access.log", 1)[0]
    wait_until(lambda: not backend.open_connections, "the backend's connection to close")


def test_a_slow_client_gets_all_that_came_before_the_backend_broke_off(weir, origin):
    body = b"x" * 3_000_000
    backend = origin(sends(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n%x\r\n%s" % (len(body) + 1, body)))
    server = weir(f"server {{ listen @port sndbuf=16k; location / {{ proxy_pass http://{backend}; }} }}")
    client = server.connect()
    client.send_request("GET", "/", version="1.0")
    server.wait_log("upstream prematurely closed")
    client.read_head()
    assert client.read(len(body)) == body


def test_a_passed_date_or_server_is_not_made_up(weir, origin):
    server = weir(f"""server {{ listen @port; proxy_pass_header Date; proxy_pass_header Server;
                                location / {{ proxy_pass http://{origin()}; }} }}""")
    headers = server.get("/").headers
    assert "Date" not in headers and "Server" not in headers


def test_what_a_stalled_client_misses_is_framed_once(weir, origin):
    body, sent = os.urandom(24_000_000), threading.Event()

    def sends_all(request):
        request.reply(body, chunked=True)
        sent.set()

    client = proxy(weir, origin(sends_all)).connect(receive_buffer=4096)
    client.send_request("GET", "/")
    wait_until(sent.is_set, "the backend to finish")
    response = client.response()
    assert response.body == body
    assert max(map(len, response.chunks)) > 1_000_000


def test_ignored_abort_does_not_feed_on_an_endless_body(weir, origin):
    stopped = threading.Event()

    def streams(request):
        request.send(b"HTTP/1.1 200 OK\r\n\r\n")
        with contextlib.suppress(OSError):
            while not stopped.wait(0.005):
                request.send(b"data: tick\n\n")
        stopped.set()

    client = proxy(weir, origin(streams), "proxy_ignore_client_abort on;").connect()
    client.send_request("GET", "/")
    client.read_head()
    client.reset()
    wait_until(stopped.is_set, "the backend to be let go")


def test_unframed_response_that_times_out_is_not_presented_as_complete(weir, origin):
    backend = origin(sends(b"HTTP/1.1 200 OK\r\n\r\n" + bytes(16_000_000)))
    server = proxy(weir, backend, "send_timeout 50ms; access_log logs/access.log;")
    client = server.connect(receive_buffer=4096)
    client.send_request("GET", "/", version="1.0")
    server.wait_lines("logs/access.log", 1)
    with pytest.raises(ConnectionResetError):
        while client.socket.recv(1 << 20):
            pass


def test_tunnel_to_a_backend_that_stops_reading_is_closed(weir, origin):
    done = threading.Event()

    def stops_reading(request):
        request.send(b"HTTP/1.1 101 Switching Protocols\r\nUpgrade: x\r\n\r\n")
        done.wait()

    backend = origin(stops_reading)
    server = proxy(weir, backend, "proxy_send_timeout 50ms;")
    client = server.connect()
    client.send_request("GET", "/", headers={"Upgrade": "x", "Connection": "upgrade"})
    assert client.read_head().status == 101
    with contextlib.suppress(ConnectionError):
        client.send(bytes(64_000_000))
    server.wait_log("proxy_send_timeout")
    client.close()
    try:
        assert server.run("-s", "quit").ok
        assert server.wait_exit() == 0
    finally:
        done.set()


@pytest.mark.any_engine
@pytest.mark.parametrize("answer, status", [
    (b"HTTP/1.1 403.1 Forbidden\r\nContent-Length: 0\r\n\r\n", 403),
    (b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\nzz\r\n", 502),
    (b"HTTP/1.1 200 OK\r\n" + (b"A:" + b" " * 40_000 + b"\r\n") * 2 + b"\r\n", 502),
], ids=["substatus", "bad first chunk", "padding"])
def test_odd_heads(weir, origin, answer, status):
    assert proxy(weir, origin(sends(answer))).get("/").status == status


@pytest.mark.any_engine
def test_only_the_first_of_a_repeated_single_field_is_passed(weir, origin):
    fields = [("Content-Type", "text/plain"), ("Content-Type", "text/html"), ("Link", "a"), ("Link", "b")]
    server = proxy(weir, origin(replies("ok", headers=fields)))
    headers = server.get("/").headers
    assert (headers.get_all("Content-Type"), headers.get_all("Link")) == (["text/plain"], ["a", "b"])
    server.wait_log("upstream sent duplicate header line")


@pytest.mark.any_engine
@pytest.mark.modules("http_fastcgi")
def test_response_length_counts_the_framing_as_nginx_does(weir, origin):
    body = b"5\r\nhello\r\n3;x=y\r\nabc\r\n0\r\nA: b\r\n\r\n"
    head, records = b"Status: 200\r\n\r\n", gateways.fastcgi_response(b"Status: 200\r\n\r\nhelloabc")
    backend = origin(sends(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n" + body))
    gateway = origin.tcp(lambda connection: gateways.read_fastcgi(connection) and connection.send(records))
    server = weir(f"""log_format length $upstream_response_length; access_log logs/lengths length;
        server {{ listen @port; location / {{ proxy_pass http://{backend}; }}
                  location /f {{ fastcgi_pass {gateway}; }} }}""")
    assert server.get("/").text == server.get("/f").text == "helloabc"
    assert server.wait_lines("logs/lengths", 2) == [str(len(body)), str(len(records.partition(head)[2]))]
