"""Balancers, weights, limits on connections, and the queue."""

import collections

import pytest

from harness import replies, wait_until


def hold(server, gate):
    """Sends a request that its backend holds, and returns its connection."""
    before = len(gate.held)
    connection = server.connect()
    connection.send_request("GET", "/held")
    wait_until(lambda: len(gate.held) > before, "the held request")
    return connection


def enqueue(server, path="/"):
    connection = server.connect()
    connection.send_request("GET", path)
    return connection


def one_refused(connections):
    """Waits for the one request that is answered at once, and returns the others."""
    refused = wait_until(lambda: [each for each in connections if not each.silent()], "a refusal")[0]
    assert refused.response().status == 502
    return [each for each in connections if each is not refused]


def test_smooth_weighted_order(proxy, backends):
    a, b, c = backends("abc")
    assert proxy(f"server {a} weight=5; server {b}; server {c};").order(14) == "aabacaa" * 2


@pytest.mark.threads
def test_turns_are_exact_across_loops(proxy, backends):
    a, b, c = backends("abc")
    assert proxy(f"server {a}; server {b}; server {c};", main="worker_processes 2;").order(30) == "abc" * 10


def test_backup_down_and_drain(proxy, backends):
    a, b, c, d = backends("abcd")
    server = proxy(f"server {a}; server {b} down; server {c} drain; server {d} backup;")
    assert server.order(3) == "aaa"
    a.stop()
    assert server.order(3) == "ddd"


def test_a_weighted_group_keeps_its_share_when_a_member_fails(proxy, backends):
    a, b, c = backends("abc")
    server = proxy(f"server {a} group=x group_weight=3; server {b} group=x weight=2; server {c} group=y;")
    assert collections.Counter(server.order(12)) == {"a": 3, "b": 6, "c": 3}
    b.stop()
    server.order(4)
    assert collections.Counter(server.order(12)) == {"a": 9, "c": 3}


@pytest.mark.modules("upstream_least_conn", "upstream_random")
@pytest.mark.parametrize("method", ["least_conn", "random two"])
def test_a_busy_peer_is_avoided(proxy, origin, gate, method):
    server = proxy(f"server {origin(gate('a'))}; server {origin(gate('b'))}; {method};")
    with hold(server, gate):
        assert gate.held[0] not in server.order(6)


@pytest.mark.modules("upstream_random")
def test_random_follows_weights(proxy, backends):
    a, b, c = backends("abc")
    counts = collections.Counter(proxy(f"random; server {a} weight=4; server {b}; server {c} down;").order(120))
    assert counts["a"] > counts["b"] > 0 and counts["a"] + counts["b"] == 120


@pytest.mark.modules("upstream_least_time", "upstream_random")
@pytest.mark.parametrize("method", ["least_time header", "least_time last_byte inflight",
                                    "random two least_time=header"])
def test_a_slow_peer_is_avoided(proxy, origin, gate, method):
    server = proxy(f"{method}; server {origin(gate('a'))} fail_timeout=1h; server {origin(gate('b'))} fail_timeout=1h;")
    with hold(server, gate) as connection:
        assert connection.silent(1)
        gate.open()
        slow = connection.response().text
    assert slow not in server.order(6)


@pytest.mark.modules("upstream_hash")
def test_consistent_hash_moves_only_the_keys_of_a_removed_server(proxy, backends):
    a, b, c = backends("abc")
    server = proxy(f"server {a}; server {b}; server {c}; hash $uri consistent;")
    before = [server.get(f"/{key}").text for key in range(60)]
    server.regroup(f"hash $uri consistent; server {c}; server {a};")
    after = [server.get(f"/{key}").text for key in range(60)]
    assert set(before) == set("abc") and set(after) == set("ac")
    assert all(old in ("b", new) for old, new in zip(before, after))


@pytest.mark.threads
def test_max_conns_holds_across_loops_and_reloads(proxy, origin, gate):
    group = f"server {origin(gate('a'))} max_conns=2;"
    server = proxy(group, main="worker_processes 2;")
    with hold(server, gate) as first, hold(server, gate) as second:
        server.regroup(group + "keepalive 4;")
        assert [server.get("/").status for _ in range(4)] == [502] * 4
        gate.open()
        assert first.response().text + second.response().text == "aa"
    assert server.order(1) == "a"


@pytest.mark.threads
@pytest.mark.limit("requests that wait for a peer")
def test_queue_holds_requests_until_a_peer_is_free(proxy, origin, gate):
    server = proxy(f"queue 3; server {origin(gate('a'))} max_conns=1;", main="worker_processes 2;")
    with hold(server, gate):
        waiting = one_refused([enqueue(server) for _ in range(4)])
        server.wait_log("upstream queue is full")
        assert waiting[0].silent(0.05)
        gate.open()
        responses = [connection.response() for connection in waiting]
    assert [response.text for response in responses] == ["a"] * 3
    assert all(float(response.headers["X-Queued"]) > 0 for response in responses)


def test_queue_times_out(proxy, origin, gate):
    server = proxy(f"queue 3 timeout=50ms; server {origin(gate('a'))} max_conns=1;")
    with hold(server, gate):
        response = server.get("/")
    assert (response.status, response.headers["X-Tried"]) == (502, "app")
    server.wait_log("upstream queue timed out")


def test_a_client_that_leaves_the_queue_frees_its_place(proxy, origin, gate):
    backend = origin(gate("a"))
    server = proxy(f"queue 1; server {backend} max_conns=1;", before="access_log @dir/done;")
    with hold(server, gate):
        one_refused([enqueue(server, "/gone") for _ in range(2)])[0].reset()
        server.wait_log(" 499 ", file="done")
        waiting, = one_refused([enqueue(server) for _ in range(2)])
        gate.open()
        assert waiting.response().text == "a"
    assert [request.path for request in backend.requests] == ["/held", "/"]


def test_a_reload_that_adds_a_server_empties_the_queue(proxy, origin, gate):
    group = f"queue 1; server {origin(gate('a'))} max_conns=1;"
    server = proxy(group)
    with hold(server, gate):
        waiting, = one_refused([enqueue(server) for _ in range(2)])
        server.regroup(f"{group} server {origin(replies('b'))};")
        assert waiting.response().text == "b"


@pytest.mark.modules("ssl")
def test_a_request_from_before_the_first_tls_server_keeps_to_the_plain_ones(proxy, origin, gate, certs):
    group = f"queue 1; server {origin(gate('a'))} max_conns=1;"
    server = proxy(group)
    with hold(server, gate):
        waiting, = one_refused([enqueue(server) for _ in range(2)])
        server.regroup(f"{group} server {origin(replies('b'), tls=certs.server(certs()))} tls;")
        assert server.order(1) == "b"
        gate.open()
        assert waiting.response().text == "a"


def test_dead_peers_are_not_waited_for(proxy, origin):
    server = proxy(f"queue 5; server {origin.down()} max_conns=1; server {origin.down()} max_conns=1;")
    assert [server.get("/").status for _ in range(2)] == [502, 502]
    server.wait_log("no live upstreams")
