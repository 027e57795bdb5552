"""One fetch feeds all who wait for it."""
import threading

import pytest
from harness import TIMEOUT, in_turn, replies, wait_until
from harness.cache import EXPIRED, FRESH, LARGE, SMALL, Gate, ask, counts, noise, seen, wait_files

pytestmark = pytest.mark.modules("http_cache")

LOCK = "proxy_cache_lock on; proxy_cache_lock_timeout 1h; proxy_cache_lock_age 1h;"
LOOPS = "worker_processes 2;"


@pytest.mark.threads
@pytest.mark.parametrize("size", [SMALL, LARGE])
def test_waiters_stream_the_body_and_the_fill_outlives_the_first_client(cached, origin, size):
    body = noise(size)
    gate = Gate.within(body, size // 2)
    backend = origin(gate)
    server = cached(backend, LOCK, main=LOOPS)
    first = ask(server, "/")
    first.read_head()
    waiters = [ask(server, "/") for _ in range(8)]
    for waiter in waiters:
        assert waiter.read_head().headers["X-Cache"] == "HIT"
        assert waiter.read(size // 2) == body[:size // 2]
    first.reset()
    waiters.pop().reset()
    gate.open()
    assert all(waiter.read(size // 2) == body[size // 2:] for waiter in waiters)
    assert server.get("/").body == body and len(backend.requests) == 1


def test_the_fill_goes_on_when_its_client_leaves_before_the_head(cached, origin):
    gate = Gate.within(b"whole", None)
    backend = origin(gate)
    server = cached(backend, "access_log logs/access.log;")
    first = ask(server, "/")
    backend.wait_requests(1)
    first.reset()
    server.wait_lines("logs/access.log", 1)
    gate.open()
    wait_files(server, 1)
    assert seen(server.get("/")) == ("HIT", "whole")


@pytest.mark.threads
def test_an_uncacheable_answer_releases_all_waiters_at_once(cached, origin):
    gate, together = Gate.within(b"secret", None, "Cache-Control: private\r\n"), threading.Event()

    def answers_all_or_none(request):
        # Half of them will do, since one that comes late on a busy machine waits for a fetch of its own.
        if len(backend.requests) > 3:
            together.set()
        assert together.wait(TIMEOUT)
        request.reply("own", headers={"Cache-Control": "private"})

    backend = origin(in_turn(gate, answers_all_or_none))
    server = cached(backend, LOCK, server="location = /ping { return 204; }", main=LOOPS)
    first = ask(server, "/")
    backend.wait_requests(1)
    # Each of these is taken up as its ping is answered, since they come in one piece.
    waiters = [server.connect() for _ in range(6)]
    for waiter in waiters:
        waiter.send("GET /ping HTTP/1.1\r\nHost: a\r\n\r\nGET / HTTP/1.1\r\nHost: a\r\n\r\n")
        waiter.response()
    gate.open()
    assert first.response().text == "secret"
    assert [waiter.response().text for waiter in waiters] == ["own"] * 6


def test_a_waiter_gets_its_own_variant(cached, origin):
    gate = Gate.within(b"for a", 1, "Cache-Control: max-age=60\r\nVary: X-A\r\n")
    server = cached(origin(in_turn(gate, replies("for b", headers={**FRESH, "Vary": "X-A"}))), LOCK)
    ask(server, "/", {"X-A": "a"}).read_head()
    other = ask(server, "/", {"X-A": "b"})
    ask(server, "/", {"X-A": "a"}).read_head()
    gate.open()
    assert other.response().text == "for b"


def test_a_fill_that_breaks_fails_those_who_stream_it(cached, origin):
    gate = Gate("HTTP/1.1 200 OK\r\nX-Accel-Expires: 60\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n", close=True)
    server = cached(origin(in_turn(gate, counts())), LOCK)
    heads = [ask(server, "/").read_head() for _ in range(2)]
    gate.open()
    for head in heads:
        with pytest.raises(ConnectionError):
            head.read_body()
    assert seen(server.get("/")) == ("MISS", "1")


@pytest.mark.parametrize("limit, second", [("timeout", ("MISS", "2")), ("age", ("HIT", "1"))])
def test_a_waiter_does_not_wait_for_ever(cached, origin, limit, second):
    gate = Gate.within(b"slow", None)
    backend = origin(in_turn(gate, counts()))
    server = cached(backend, LOCK.replace(f"{limit} 1h", f"{limit} 20ms"))
    first = ask(server, "/")
    backend.wait_requests(1)
    assert [seen(server.get("/")) for _ in range(2)] == [("MISS", "1"), second]
    gate.open()
    assert first.response().text == "slow"


def test_a_fill_survives_a_reload_and_does_not_hold_up_a_stop(cached, origin):
    kept, stuck = Gate.within(b"kept", 1), Gate.within(b"stuck", 1)
    server = cached(origin(in_turn(kept, stuck)), LOCK)
    assert server.head("/kept").status == server.head("/stuck").status == 200
    server.reload()
    kept.open()
    wait_until(lambda: seen(server.get("/kept")) == ("HIT", "kept"), "the fill")
    server.stop()
    stuck.open()


@pytest.mark.parametrize("location, headers", [
    ("proxy_cache_lock on; proxy_cache_lock_timeout 1ms;", {}),
    ("proxy_cache_max_range_offset 0;", {"Range": "bytes=0-"}),
    ("proxy_cache_rfc9111 on;", {"Cache-Control": "no-store"})], ids=["lock_timeout", "range", "no_store"])
@pytest.mark.parametrize("failure", [b"", b"HTTP/1.1 503 Down\r\nContent-Length: 0\r\n\r\n"], ids=["error", "status"])
def test_a_request_that_stores_nothing_still_falls_back_on_stale(cached, origin, location, headers, failure):
    backend = origin(counts(EXPIRED))
    server = cached(backend, location + "proxy_cache_use_stale error http_503; proxy_next_upstream off;")
    server.get("/")
    backend.handler = gate = Gate(rest=failure, close=True)
    backend.drop_connections()
    clients = [ask(server, "/", headers) for _ in range(3)]
    backend.wait_requests(4)
    gate.open()
    assert [seen(client.response()) for client in clients] == [("STALE", "1")] * 3


def test_a_waiter_that_gives_up_on_an_expired_entry_stores_nothing(cached, origin):
    gate = Gate(close=True)
    backend = origin(in_turn(counts(EXPIRED), gate, counts()))
    server = cached(backend, "proxy_cache_lock on; proxy_cache_lock_timeout 1ms; proxy_cache_lock_age 1h;")
    server.get("/")
    first = ask(server, "/")
    backend.wait_requests(2)
    assert [seen(server.get("/")) for _ in range(2)] == [("EXPIRED", "1"), ("EXPIRED", "2")]
    assert first.silent()
    gate.open()


def test_a_fetch_that_falls_back_on_stale_releases_all_its_waiters(cached, origin):
    first, others = (Gate(rest=b"HTTP/1.1 503 Down\r\nContent-Length: 0\r\n\r\n") for _ in range(2))
    backend = origin(in_turn(counts(EXPIRED), first, others))
    server = cached(backend, "proxy_cache_lock on; proxy_cache_lock_timeout 1h; proxy_cache_lock_age 1h;"
                    "proxy_cache_use_stale http_503;", server="location /ping { return 204; }")
    server.get("/")
    clients = [ask(server, "/") for _ in range(4)]
    backend.wait_requests(2)
    server.get("/ping")
    first.open()
    backend.wait_requests(5)
    others.open()
    assert [seen(client.response()) for client in clients] == [("STALE", "1")] * 4
