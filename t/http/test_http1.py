"""HTTP/1 from clients: framing, limits and the life of a connection."""
import pytest
from harness import echoes

PLAIN = "server { listen @port; %s location / { return 200 $uri; } }"
POST = b"POST / HTTP/1.1\r\nHost: a\r\n"
CHUNKED = POST + b"Transfer-Encoding: chunked\r\n\r\n"


def test_malformed_requests_are_refused_and_closed(weir, origin):
    backend = origin(echoes)
    server = weir(f"server {{ listen @port; location / {{ proxy_pass http://{backend}; }} }}")
    cases = {
        POST + b"Content-Length: 1\r\nContent-Length: 1\r\n\r\nx": 400,
        POST + b"Content-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n": 400,
        POST + b"Content-Length: -1\r\n\r\n": 400,
        POST + b"Content-Length: 99999999999999999999\r\n\r\n": 400,
        POST + b"Content-Length : 1\r\n\r\nx": 400,
        POST + b"A: b\rContent-Length: 1\r\n\r\nx": 400,
        POST + b"A: b\0\r\n\r\n": 400,
        POST + b"A: b\r\n folded\r\n\r\n": 400,
        POST + b"Host: b\r\n\r\n": 400,
        POST + b"Transfer-Encoding: gzip, chunked\r\n\r\n": 501,
        CHUNKED + b"zz\r\n": 400,
        CHUNKED + b"0x1\r\nx\r\n0\r\n\r\n": 400,
        CHUNKED + b"1\nx\r\n0\r\n\r\n": 400,
        CHUNKED + b"1\r\nxx\r\n0\r\n\r\n": 400,
        CHUNKED + b"fffffffffffffffff\r\n": 400,
        CHUNKED + (b"1;" + b"e" * 4000 + b"\r\nx\r\n") * 20: 400,
        b"POST / HTTP/1.0\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n": 400,
        b"GET / HTTP/1.1\r\n\r\n": 400,
        b"GET /a b HTTP/1.1\r\nHost: a\r\n\r\n": 400,
        b"GET /../a HTTP/1.1\r\nHost: a\r\n\r\n": 400,
        b"GET /%00 HTTP/1.1\r\nHost: a\r\n\r\n": 400,
        b"GET / HTTP/2.0\r\nHost: a\r\n\r\n": 505,
        b"\x16\x03\x01\x02": 400,
        b"GET /" + b"a" * 9000: 414,
        POST + b"A: " + b"b" * 9000: 400,
        POST + b"A: b\r\n" * 1001: 400,
        POST + b"Content-Length: 2000000\r\n\r\n": 413,
        CHUNKED + b"200000\r\n" + b"x" * 1_100_000: 413,
    }
    for request, status in cases.items():
        response = server.raw(request)
        assert (request[:90], response.status) == (request[:90], status)
        assert response.connection.closed()
    assert backend.requests == []


def test_pipelined_requests_are_answered_in_order(weir):
    client = weir(PLAIN % "").connect()
    client.send(b"".join(b"POST /%d HTTP/1.1\r\nHost: a\r\nContent-Length: 3\r\n\r\nGET" % n for n in range(200)))
    client.half_close()
    assert [client.response().text for _ in range(200)] == [f"/{n}" for n in range(200)]
    assert client.closed()


def test_request_may_come_a_byte_at_a_time(weir, origin):
    client = weir(f"server {{ listen @port; location / {{ proxy_pass http://{origin(echoes)}; }} }}").connect()
    for byte in b"\r\n" + CHUNKED + b"2;x=y\r\nab\r\n1\r\nc\r\n0\r\nT: v\r\n\r\n":
        client.send(bytes([byte]))
    assert client.response().text == "abc"


def test_unread_body_is_discarded_after_the_response(weir):
    client = weir(PLAIN % "").connect()
    client.send(POST + b"Content-Length: 300000\r\n\r\n")
    assert client.response().status == 200
    client.send(b"x" * 300_000)
    assert client.get("/next").text == "/next"


def test_continue_is_sent_when_the_body_is_wanted(weir, origin):
    client = weir(f"server {{ listen @port; location / {{ proxy_pass http://{origin(echoes)}; }} }}").connect()
    client.send(POST + b"Expect: 100-continue\r\nContent-Length: 2\r\n\r\n")
    assert client.read_head().status == 100
    client.send(b"ok")
    assert client.response().text == "ok"


@pytest.mark.limit("time for a head")
@pytest.mark.parametrize("directive, sent", [("client_header_timeout", b"GET / HT"),
                                             ("client_body_timeout", POST + b"Content-Length: 2\r\n\r\nx")])
def test_slow_requests_time_out(weir, origin, directive, sent):
    server = weir(f"server {{ listen @port; {directive} 300ms; location / {{ proxy_pass http://{origin()}; }} }}")
    client = server.connect()
    client.send(sent)
    assert client.closed()
    server.wait_log(f"client timed out.*{directive}")


@pytest.mark.limit("time for a head")
def test_client_that_stops_reading_times_out(weir):
    server = weir("server { listen @port; root @dir; send_timeout 100ms; }", files={"big": b"x" * 20_000_000})
    client = server.connect(receive_buffer=4096)
    client.send_request("GET", "/big")
    server.wait_log("client timed out.*send_timeout")


@pytest.mark.limit("requests on one client connection")
def test_keepalive_limits(weir):
    server = weir(PLAIN % "keepalive_requests 2; location /brief { keepalive_timeout 50ms; return 204; }")
    client = server.connect()
    assert [client.get("/").headers["Connection"] for _ in range(2)] == ["keep-alive", "close"]
    assert client.closed()
    client = server.connect()
    assert client.get("/brief").headers["Connection"] == "keep-alive"
    assert client.closed()


def test_limit_rate_delivers_everything(weir):
    server = weir("server { listen @port; root @dir; limit_rate 100k; }", files={"file": b"x" * 110_000})
    assert server.get("/file").body == b"x" * 110_000


@pytest.mark.limit("input that is read and dropped")
def test_unread_body_that_stalls_meets_lingering_timeout(weir):
    client = weir(PLAIN % "lingering_time 1h; lingering_timeout 50ms;").connect()
    client.send(POST + b"Content-Length: 10\r\n\r\nhalf")
    assert client.response().status == 200
    assert client.closed()


def test_keepalive_min_timeout_spares_a_connection_from_reuse(weir):
    server = weir(PLAIN % "location /kept { keepalive_timeout 1h; keepalive_min_timeout 1h; return 200; }",
                  events="worker_connections 2;")
    kept, other = server.connect(), server.connect()
    assert [kept.get("/kept").status, other.get("/").status, server.get("/").status] == [200] * 3
    assert other.closed()
    assert kept.get("/").status == 200


def test_connection_closes_when_idle_beyond_both_timeouts(weir):
    client = weir(PLAIN % "keepalive_timeout 60ms; keepalive_min_timeout 20ms;").connect()
    assert client.get("/").status == 200
    assert client.closed()


@pytest.mark.any_engine
@pytest.mark.parametrize("rest", [b"\r\n", b"Content-Length: 2\r\n\r\nhi"])
def test_continue_is_sent_though_nothing_is_left_to_come(weir, origin, rest):
    server = weir(f"server {{ listen @port; location / {{ proxy_pass http://{origin()}; }} }}")
    response = server.raw(POST + b"Expect: 100-continue\r\n" + rest)
    assert ([head.status for head in response.interim], response.status) == ([100], 200)


@pytest.mark.any_engine
def test_keepalive_disable(weir):
    server = weir(PLAIN % "keepalive_disable msie6 safari;")
    closes = {("POST", "MSIE 6.0"): True, ("GET", "MSIE 6.0"): False, ("POST", "MSIE 6.0; SV1"): False,
              ("POST", "MSIE 5.5 Opera"): False, ("GET", "Mac OS X Safari/1"): True,
              ("GET", "Mac OS X Chrome/1 Safari/1"): False, ("POST", None): False}
    assert {(method, agent): server.request(method, "/", headers={"User-Agent": agent}).headers["Connection"] == "close"
            for method, agent in closes} == closes
