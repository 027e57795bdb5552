"""The limits on what a backend sends, and on what is kept for it."""
import contextlib
import os
import threading
from pathlib import Path

import pytest
from harness import TIMEOUT, closes_after_request, gateways, in_turn, replies, sends, wait_until
from harness.flood import Flood

KINDS = [pytest.param(kind, marks=pytest.mark.modules(f"http_{kind}"))
         for kind in ("proxy", "fastcgi", "uwsgi", "scgi")]


def proxy(weir, backend, settings="", listen="", group=""):
    return weir(f"""upstream app {{ server {backend}; {group} }}
        server {{ listen @port {listen}; location / {{ proxy_pass http://app; {settings} }} }}""")


def gateway(weir, origin, kind, outputs):
    """Each request is answered with the next of `outputs`, which are iterables of bytes."""
    def answer(connection):
        gateways.READERS.get(kind, lambda _: connection.read_until("\r\n\r\n"))(connection)
        for piece in outputs.pop(0):
            connection.send(gateways.record(gateways.STDOUT, piece) if kind == "fastcgi" else piece)

    address = f"{'http://' if kind == 'proxy' else ''}{origin.tcp(answer)}"
    return weir(f"server {{ listen @port; location / {{ {kind}_pass {address}; }} }}")


def open_files(server):
    """The worker's descriptors, and what each leads to."""
    found = {}
    for link in Path(f"/proc/{server.worker.pid}/fd").iterdir():
        with contextlib.suppress(FileNotFoundError):
            found[link] = os.readlink(link)
    return found


@pytest.mark.any_engine
@pytest.mark.limit("a response head", "interim responses")
@pytest.mark.parametrize("kind", KINDS)
def test_heads(weir, origin, kind):
    start, end = b"HTTP/1.1 200 OK\r\n", b"Content-Length: 0\r\n\r\n"
    interim, endless = b"HTTP/1.1 102 Processing\r\n\r\n", [b"x" * 60_000] * 5000
    cases = [([start, b"A: b\r\n" * 499, end], 200), ([start, b"A: b\r\n" * 500, end], 502),
             ([start, b"A: ", *endless], 502), ([b"HTTP/1.1 200 ", *endless], 502),
             ([interim * 64, start, end], 200), ([interim * 65, start, end], 502)]
    server = gateway(weir, origin, kind, [output for output, _ in cases])
    assert [server.get("/").status for _ in cases] == [status for _, status in cases]
    assert [server.log.count(text) for text in ("too many header lines", "too big header", "too many interim")] == [
        1, 2, 1]


@pytest.mark.any_engine
@pytest.mark.modules("http_uwsgi")
@pytest.mark.limit("the parameters of a uwsgi request")
def test_uwsgi_parameters(weir, origin):
    backend = origin.tcp(lambda connection: connection.send(
        f"Status: 200\r\n\r\n{len(gateways.read_uwsgi(connection)[0]['HTTP_A'])}"))
    server = weir(f"""large_client_header_buffers 2 128k;
        server {{ listen @port; location / {{ uwsgi_pass {backend}; }} }}""")
    assert server.get("/", {"A": "a" * 65_000}).text == "65000"
    assert server.get("/", {"A": "a" * 65_536}).status == 500
    server.wait_log("uwsgi request is too big")


@pytest.mark.any_engine
@pytest.mark.modules("http_memcached")
@pytest.mark.limit("the line before a `memcached_pass` value")
def test_memcached_line(weir, origin):
    backend = origin.tcp(lambda connection: connection.send(b"VALUE " + b"k" * 2048).read_all())
    server = weir(f"server {{ listen @port; location / {{ set $memcached_key k; memcached_pass {backend}; }} }}")
    assert server.get("/").status == 502
    server.wait_log("memcached sent invalid response")


@pytest.mark.limit("a response kept for a slow client")
@pytest.mark.parametrize("settings, on_disk", [("proxy_max_temp_file_size 1m;", 1), ("proxy_buffering off;", 0)])
def test_a_slow_client_keeps_the_backend_waiting(weir, origin, settings, on_disk):
    def megabytes_on_disk():
        return sum(link.stat().st_size for link, target in open_files(server).items() if "(deleted)" in target) >> 20

    flood = Flood().start()
    server = proxy(weir, origin(flood), f"proxy_socket_rcvbuf 256k; {settings}")
    client = server.connect(receive_buffer=65536).send_request("GET", "/")
    assert flood.wait_for_stall() < 32 << 20
    wait_until(lambda: megabytes_on_disk() == on_disk, "the temporary file to be as large as it may")
    client.read_head()
    flood.check(client, 40)


@pytest.mark.limit("a streamed request body kept for a retry")
@pytest.mark.parametrize("size, status", [(64 * 1024, 200), (64 * 1024 + 1, 502)])
def test_a_streamed_body_is_sent_again_only_if_it_is_short(weir, origin, size, status):
    backend, body = origin(in_turn(replies(), closes_after_request, replies())), os.urandom(size)
    server = proxy(weir, backend, "proxy_request_buffering off;")
    server.get("/")
    assert server.request("PUT", "/", body).status == status
    assert [request.body == body for request in backend.requests[1:]] == [True] * (2 if status == 200 else 1)


@pytest.mark.limit("retries on dead kept connections", "idle connections to a group")
def test_kept_connections(weir, origin):
    together = threading.Barrier(24, timeout=TIMEOUT)
    backend = origin(lambda request: (together.wait(), request.reply()))
    server = proxy(weir, backend, group="keepalive 20;")
    for client in [server.connect().send_request("GET", "/") for _ in range(24)]:
        assert client.response().status == 200
    wait_until(lambda: len(backend.open_connections) == 20, "the connections beyond keepalive to close")
    backend.handler = sends(b"")
    assert server.get("/").status == 502
    assert (len(backend.requests), len(backend.connections)) == (24 + 1 + 16, 24)


@pytest.mark.limit("pipes for `splice`")
def test_bodies_are_copied_when_the_pipes_run_out(weir, origin):
    def pipes():
        return len({target for target in open_files(server).values() if target.startswith("pipe:")})

    body, counts = os.urandom(1 << 19), []
    server = proxy(weir, origin(replies(body)), "proxy_buffering off;", listen="sndbuf=16k")
    server.head("/")
    others = pipes()
    clients = [server.connect(receive_buffer=32768).send_request("GET", "/") for _ in range(256)]
    assert all(client.read_head().status == 200 for client in clients)
    for start in range(0, len(body), 1 << 16):
        assert all(client.read(1 << 16) == body[start:start + (1 << 16)] for client in clients)
        counts.append(pipes() - others)
    assert max(counts) == 128
