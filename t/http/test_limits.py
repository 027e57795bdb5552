"""The limits on a request, its connection and its files: each is reached, and then passed."""
import contextlib
import os

import pytest
from harness import chunked, echoes, sends

PLAIN = "server { listen @port; %s location / { return 200 $uri; } }"
GET = b"GET / HTTP/1.1\r\nHost: a\r\n"
POST = b"POST / HTTP/1.1\r\nHost: a\r\n"
CHUNKED = POST + b"Transfer-Encoding: chunked\r\n\r\n"
CHUNKED_RESPONSE = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"
CAP = 32


def proxying(backend, directives=""):
    return f"server {{ listen @port; {directives} location / {{ proxy_pass http://{backend}; }} }}"


def flood(server, start, piece):
    """The status after `start` and then more of `piece` than weir has memory for."""
    client = server.connect()
    client.send(start)
    block = piece * (2**20 // len(piece))
    for _ in range(CAP + 8):
        client.send(block)
    return client.response().status


def padded(start, size, end=b"\r\n"):
    return start + b"x" * (size - len(start) - len(end)) + end


@pytest.mark.limit("a request line or field line", megabytes=32)
def test_long_lines(weir):
    server = weir(PLAIN % "")
    assert [server.raw(padded(b"GET /", size, b" HTTP/1.0\r\n") + b"\r\n").status for size in (8192, 8193)] == [
        200, 414]
    assert [server.raw(GET + padded(b"A: ", size) + b"\r\n").status for size in (8192, 8193)] == [200, 400]
    assert [flood(server, b"GET /", b"x"), flood(server, GET + b"A: ", b"x")] == [414, 400]


@pytest.mark.limit("a request head", megabytes=32)
def test_a_large_head(weir):
    server = weir(PLAIN % "")
    assert [server.raw(GET + padded(b"A: ", 8000) * count + b"\r\n").status for count in (4, 5)] == [200, 400]
    assert flood(server, GET, b"dropped_name: x\r\n") == 400
    server.wait_log("client sent too large request", count=2)


@pytest.mark.any_engine
@pytest.mark.limit("request fields")
def test_many_fields(weir):
    server = weir(PLAIN % "")
    assert [server.raw(GET + b"A: b\r\n" * count + b"\r\n").status for count in (999, 1000)] == [200, 400]
    server.wait_log("max_headers")


@pytest.mark.limit("a request body", megabytes=32)
def test_a_large_body(weir, origin):
    backend = origin()
    server = weir(proxying(backend))
    for is_chunked in (False, True):
        assert [server.post("/", bytes(size), chunked=is_chunked).status for size in (2**20, 2**20 + 1)] == [200, 413]
    assert flood(server, POST + b"Content-Length: 999999999\r\n\r\n", b"x") == 413
    assert flood(server, CHUNKED + b"fffffff\r\n", b"x") == 413
    assert [len(request.body) for request in backend.requests] == [2**20] * 2


def chunked_outcomes(weir, origin, bodies):
    """Whether each body is taken from a client, and from a backend."""
    server = weir(f"""server {{ listen @port; location / {{ proxy_pass http://{origin(echoes)}; }}
        location /from {{ proxy_pass http://{(backend := origin())}; proxy_max_header_size 1m; }} }}""")
    outcomes = []
    for body in bodies:
        backend.handler, status = sends(CHUNKED_RESPONSE + b"1\r\nx\r\n" + body), "failed"
        with contextlib.suppress(ConnectionError):
            status = server.get("/from").status
        outcomes.append((server.raw(CHUNKED + body).status, status))
    return server, outcomes


@pytest.mark.any_engine
@pytest.mark.limit("a chunk's size line", megabytes=32)
def test_a_long_chunk_line(weir, origin):
    bodies = [padded(b"1;", size + 2) + b"x\r\n0\r\n\r\n" for size in (4096, 4097)]
    server, outcomes = chunked_outcomes(weir, origin, bodies)
    assert outcomes == [(200, 200), (400, "failed")]
    assert flood(server, CHUNKED, b"0") == 400


@pytest.mark.any_engine
@pytest.mark.limit("chunk extensions", megabytes=32)
def test_chunk_extensions_and_trailers(weir, origin):
    bodies = [(padded(b"1;", 4000) + b"x\r\n") * count + b"0\r\n\r\n" for count in (16, 17)]
    bodies += [b"0\r\n" + padded(b"T: ", 4000) * count + b"\r\n" for count in (16, 17)]
    server, outcomes = chunked_outcomes(weir, origin, bodies)
    assert outcomes == [(200, 200), (400, "failed")] * 2
    assert server.raw(CHUNKED + (padded(b"1000;", 4000) + bytes(4096) + b"\r\n") * 40 + chunked()).status == 200
    assert [flood(server, CHUNKED + b"0\r\n", piece) for piece in (b"T: v\r\n", b"T")] == [400, 400]


@pytest.mark.limit("time for a head")
def test_a_head_that_trickles_gets_no_more_time(weir):
    server = weir(PLAIN % "client_header_timeout 200ms; large_client_header_buffers 1 64k;")
    client = server.connect()
    client.send(b"GET /")
    with contextlib.suppress(ConnectionError):
        while client.silent(0.01):
            client.send(b"x")
    server.wait_log("client timed out.*client_header_timeout")


@pytest.mark.any_engine
@pytest.mark.limit("requests on one client connection")
def test_a_connection_is_used_up(weir):
    server = weir(PLAIN % "location /old { keepalive_time 1ms; return 204; }")
    client = server.connect()
    client.send((GET + b"\r\n") * 1001)
    assert [client.response().headers["Connection"] for _ in range(1000)] == ["keep-alive"] * 999 + ["close"]
    assert client.closed()
    client = server.connect()
    assert any(client.get("/old").headers["Connection"] == "close" for _ in range(999))


@pytest.mark.limit("input that is read and dropped")
@pytest.mark.parametrize("length", [10**6, 10**9], ids=["unread", "refused"])
def test_a_client_that_sends_on_after_its_answer_is_cut_off(weir, length):
    client = weir(PLAIN % "lingering_time 100ms; lingering_timeout 1h;").connect()
    client.send(POST + b"Content-Length: %d\r\n\r\n" % length)
    assert client.response().status == (200 if length == 10**6 else 413)
    with pytest.raises(ConnectionError):
        for _ in range(10**6 - 1):
            client.send(b"x")
            client.silent(0.01)


@pytest.mark.any_engine
@pytest.mark.limit("internal redirects and rewrites")
@pytest.mark.parametrize("step", ["rewrite ^/x(.*) /$1 last;", "try_files /none /$rest;", "error_page 404 = /$rest;"])
def test_a_chain_of_redirects(weir, step):
    server = weir(f"""server {{ listen @port; recursive_error_pages on;
        location ~ ^/x(?<rest>.*) {{ {step} }} }}""", files={"html/end": "end"})
    assert [server.get("/" + "x" * count + "end").status for count in (10, 11, 4000)] == [200, 500, 500]
    server.wait_log("rewrite or internal redirection cycle")


@pytest.mark.any_engine
@pytest.mark.limit("ranges in a request")
def test_many_ranges(weir):
    body = os.urandom(200_000)
    server = weir("server { listen @port; location /three/ { alias html/; max_ranges 3; } }", files={"html/f": body})

    def ask(path, ranges):
        response = server.get(path, {"Range": "bytes=" + ",".join(ranges)})
        return response.body.count(b"Content-Range: ") if response.status == 206 else response.body == body and "whole"

    assert [ask("/f", ["0-0"] * 2000), ask("/f", ["0-"] * 2000)] == [2000, "whole"]
    assert [ask("/f", ["0-99999", f"0-{last}"]) for last in (99_999, 100_000)] == [2, "whole"]
    assert [ask("/three/f", ["0-0"] * count) for count in (3, 4)] == [3, "whole"]


@pytest.mark.any_engine
@pytest.mark.limit("entries in an open file cache", megabytes=32)
def test_the_file_cache_forgets_the_least_recently_used(weir):
    server = weir("server { listen @port; open_file_cache max=3; open_file_cache_errors on; log_not_found off; }",
                  main="worker_processes 1;", files={"html/busy": "old", "html/idle": "old"})
    client = server.connect()
    assert [client.get(path).text for path in ("/busy", "/idle")] == ["old", "old"]
    server.write_all({"html/busy": "new", "html/idle": "new"})
    for number in range(100):
        assert (client.get(f"/{number}").status, client.get("/busy").text) == (404, "old")
    assert client.get("/idle").text == "new"


@pytest.mark.any_engine
@pytest.mark.limit("file content in an open file cache", megabytes=56)
def test_the_file_cache_keeps_descriptors_once_its_memory_is_full(weir):
    """A change in place shows through a descriptor, but not in kept content. Its removal shows in neither."""
    server = weir("server { listen @port; open_file_cache max=9999; keepalive_requests 9999; }",
                  main="worker_processes 1;", files={"html/small": bytes(32768), "html/large": bytes(32769)})
    client, names = server.connect(), [f"/{number}.bin" for number in range(2000)]
    for name in names:
        os.link(server.dir / "html/small", f"{server.dir}/html{name}")
    for name in ["/large", *names]:
        assert client.request("HEAD", name).status == 200
    for name in ("small", "large"):
        with open(server.dir / "html" / name, "r+b") as file:
            file.write(b"x")
        os.unlink(server.dir / "html" / name)
    first_bytes = [client.get(name, {"Range": "bytes=0-0"}).body for name in ("/large", names[1023], names[1024])]
    assert first_bytes == [b"x", b"\0", b"x"]
