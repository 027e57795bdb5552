"""Failing backends, and the connections kept to good ones."""
import os
import pytest
from harness import closes_after_request, echoes, hangs, in_turn, replies, wait_until


def proxy(weir, first, second, settings=""):
    return weir(f"""upstream app {{ server {first} max_fails=0; server {second} backup; }}
        server {{ listen @port; location / {{ proxy_pass http://app; {settings} }} }}""")


def test_post_is_not_retried_once_sent(weir, origin):
    second = origin(replies("ok"))
    server = proxy(weir, origin(closes_after_request), second)
    assert server.post("/", b"pay").status == 502
    assert second.requests == []
    assert server.get("/").text == "ok"


@pytest.mark.parametrize("buffering", ["on", "off"])
def test_post_goes_on_when_nothing_was_sent(weir, origin, buffering):
    server = proxy(weir, origin.down(), origin(echoes), f"proxy_request_buffering {buffering};")
    assert server.post("/", b"pay" * 50_000).body == b"pay" * 50_000
    server.wait_log(r"connect\(\) failed \(111: Connection refused\) while connecting to upstream")


@pytest.mark.any_engine
def test_statuses_are_retried_only_when_listed(weir, origin):
    server = proxy(weir, origin(in_turn(replies("a", 503), replies("b", 500))), origin(replies("second")),
                   "proxy_next_upstream http_503; add_header X-Tries $upstream_status;")
    assert server.get("/").headers["X-Tries"] == "503, 200"
    assert server.get("/").text == "b"


def test_timeout_names_its_directive(weir, origin):
    server = proxy(weir, origin(hangs), origin(hangs), "proxy_read_timeout 50ms;")
    assert server.get("/").status == 504
    server.wait_log("upstream timed out.*proxy_read_timeout.* while reading response header from upstream", count=2)


def test_kept_connection_that_dies_under_a_request(weir, origin):
    backend = origin(in_turn(replies("1"), closes_after_request, replies("2"), closes_after_request))
    server = weir(f"server {{ listen @port; location / {{ proxy_pass http://{backend}; proxy_keepalive 4; }} }}")
    assert [server.get("/").text, server.get("/").text] == ["1", "2"]
    assert server.post("/", b"pay").status == 502
    assert [request.method for request in backend.requests] == ["GET", "GET", "GET", "POST"]


def test_dead_idle_connection_is_noticed_before_a_post(weir, origin):
    backend = origin(echoes)
    server = proxy(weir, backend, origin.down())
    assert server.post("/", b"1").text == "1"
    backend.drop_connections()
    assert server.post("/", b"2").text == "2"


def test_announced_keepalive_timeout_is_honoured(weir, origin):
    backend = origin(replies("ok", headers={"Keep-Alive": "timeout=1"}))
    assert "Keep-Alive" not in proxy(weir, backend, origin.down()).get("/").headers
    wait_until(lambda: not backend.open_connections, "the idle connection to close")


@pytest.mark.any_engine
def test_bare_address_keeps_nothing_by_default(weir, origin):
    backend = origin()
    server = weir(f"server {{ listen @port; location / {{ proxy_pass http://{backend}; }} }}")
    server.get("/")
    server.get("/")
    assert len(backend.connections) == 2


def test_body_of_many_windows_is_sent_again_from_its_start(weir, origin):
    body = os.urandom(13_000_000)
    first, second = origin(closes_after_request, streaming=True), origin()
    server = weir(f"""upstream app {{ server {first}; server {second} backup; }}
        server {{ listen @port; client_max_body_size 0; location / {{ proxy_pass http://app; }} }}""")
    assert server.request("PUT", "/", body).status == 200
    assert second.requests[0].body == body


@pytest.mark.any_engine
def test_a_denied_try_counts_as_a_failure(weir, origin):
    first, second = origin(replies("first")), origin(replies("second"))
    server = weir(f"""upstream app {{ server {first} fail_timeout=1h; server {second} backup; }}
        server {{ listen @port; location / {{ proxy_pass http://app; proxy_allow_upstream $arg_allowed; }} }}""")
    assert server.get("/").status == 403
    assert server.get("/?allowed=1").text == "second"
