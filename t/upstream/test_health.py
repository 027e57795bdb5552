"""Failures that clients' requests reveal, and what a reload keeps."""

import threading

import pytest

from harness import closes_after_request, replies, wait_until


def test_max_fails_rests_a_peer_and_one_request_tries_it_again(proxy, origin, backends):
    a, (b,) = origin.down(replies("a")), backends("b")
    server = proxy(f"server {a} max_fails=2 fail_timeout=1h; server {b};")
    tried = [server.get("/").headers["X-Tried"] for _ in range(8)]
    assert sum(str(a) in each for each in tried) == 2
    a.start()
    server.regroup(f"server {a} max_fails=2 fail_timeout=1h; server {b} weight=2;")
    assert server.order(4) == "bbbb"
    server.regroup(f"server {a} max_fails=2 fail_timeout=10ms; server {b};")
    wait_until(lambda: server.order(1) == "a", "the peer's return")
    assert server.log.count(f'temporarily disabled: {a} in "app": max_fails=2 is reached') == 1
    assert server.log.count(f"healthy again: {a}") == 1


def test_a_lone_server_is_never_rested(proxy, origin):
    backend = origin.down()
    server = proxy(f"server {backend};")
    assert server.get("/").status == 502
    backend.start()
    assert server.order(1) == "ok"


def test_slow_start_gives_a_recovered_peer_little(proxy, origin, backends):
    a, (b,) = origin.down(replies("a")), backends("b")
    server = proxy(f"server {a} fail_timeout=10ms slow_start=1h; server {b};")
    assert server.order(1) == "b"
    a.start()
    wait_until(lambda: server.order(1) == "a", "the peer's return")
    assert server.order(30).count("a") <= 1
    server.regroup(f"server {a} slow_start=1ms; server {b};")
    assert server.order(4) == "abab"


def test_fall_and_rise(proxy, origin, backends):
    a, (b,) = origin.down(replies("a")), backends("b")
    server = proxy(f"server {a} fall=2 rise=3; server {b}; max_backoff 20ms;")
    wait_until(lambda: server.order(1) == "b" and "fall=2 is reached" in server.log, "the fall")
    assert {server.get("/").headers["X-Tried"] for _ in range(6)} == {str(b)}
    a.start()
    server.wait_log("healthy again.*rise=3 is reached")
    wait_until(lambda: len(a.connections) == 3, "three connections")
    assert a.requests == [] and sorted(server.order(2)) == ["a", "b"]


def test_fall_counts_only_failed_connections(proxy, origin, backends):
    a, (b,) = origin(closes_after_request), backends("b")
    server = proxy(f"server {a} fall=1; server {b};")
    assert server.order(6) == "b" * 6
    assert len(a.requests) >= 3 and "unhealthy" not in server.log


def test_without_rise_a_fallen_peer_stays_out_until_fall_is_removed(proxy, origin):
    backend = origin.down()
    server = proxy(f"server {backend} fall=1;")
    assert server.get("/").status == 502
    backend.start()
    assert server.get("/").headers["X-Tried"] == "app"
    server.regroup(f"server {backend};")
    assert server.order(1) == "ok"


def test_idle_connections_outlive_a_reload(proxy, backends):
    a, b = backends("ab")
    server = proxy(f"server {a};")
    server.order(2)
    server.regroup(f"server {a} weight=2; server {b};")
    assert server.order(3) == "aba"
    assert len(a.connections) == 1


def test_a_request_outlives_the_removal_of_its_peer(proxy, origin, gate):
    a, b = origin(gate("a")), origin(gate("b"))
    server = proxy(f"server {a};")
    with server.connect() as connection:
        connection.send_request("GET", "/held")
        a.wait_requests()
        server.regroup(f"server {b};")
        assert server.order(2) == "bb"
        gate.open()
        response = connection.response()
    assert (response.text, response.headers["X-Tried"]) == ("a", str(a))


@pytest.mark.threads
def test_no_get_fails_while_a_backend_is_killed_and_restarted(weir, proxy):
    backends = [weir(f"access_log off; server {{ listen @port; return 200 {letter}; }}") for letter in "abc"]
    server = proxy("".join(f"server {backend} fail_timeout=20ms;" for backend in backends), before="access_log off;",
                   main="worker_processes 2;")
    answers, is_over = [], threading.Event()

    def load():
        try:
            with server.connect() as connection:
                while not is_over.is_set():
                    response = connection.get("/")
                    answers.append(response.text)
                    if response.headers.has_token("Connection", "close"):
                        return load()
        except Exception as error:
            answers.append(repr(error))

    def wait_for(letter):
        seen = len(answers)
        wait_until(lambda: answers[seen:].count(letter) >= 5, f"answers from {letter}")

    clients = [threading.Thread(target=load) for _ in range(4)]
    for client in clients:
        client.start()
    try:
        for _ in range(10):
            wait_for("c")
            backends[2].kill()
            wait_for("a")
            backends[2].start()
        wait_for("c")
    finally:
        is_over.set()
        for client in clients:
            client.join()
    assert set(answers) == set("abc")


def test_a_reload_does_not_send_a_request_back_to_a_peer_that_failed_it(proxy, origin, gate):
    a, b = origin(lambda request: gate.wait() and request.close()), origin(replies("b"))
    server = proxy(f"server {a} max_fails=0; server {b};")
    with server.connect() as connection:
        connection.send_request("GET", "/")
        a.wait_requests()
        server.regroup(f"server {b}; server {a} max_fails=0 weight=9;")
        gate.open()
        assert connection.response().headers["X-Tried"] == f"{a}, {b}"
