"""limit_req. The rates are so slow that no bucket empties during a test."""

import pytest

pytestmark = [pytest.mark.any_engine, pytest.mark.modules("http_limit_req")]

FILES = {"a": "", "dry": ""}


def limited(limits, size="1m", rate="1r/m"):
    return f"""
        limit_req_zone $arg_a zone=a:{size} rate={rate};
        limit_req_zone $arg_b zone=b:1m rate=1r/m;
        server {{ listen @port; root @dir; {limits} add_header X-Limit $limit_req_status always;
                  location /dry {{ limit_req_dry_run on; }} }}"""


@pytest.mark.threads
def test_a_burst_is_exact_across_loops_and_reloads(weir):
    config = limited("limit_req zone=a burst=9 nodelay; limit_req_status 429;")
    server = weir(config, main="worker_processes 2;", files=FILES)
    connections = [server.connect() for _ in range(30)]
    for connection in connections:
        connection.send_request("GET", "/a?a=k")
    assert sorted(connection.response().status for connection in connections) == [200] * 10 + [429] * 20
    server.reload(config)
    assert [server.get(path).status for path in ("/a?a=k", "/a?a=other", "/a", "/a")] == [429, 200, 200, 200]
    server.wait_log(r'limiting requests, excess: \d+\.\d{3} by zone "a"')


def test_a_refused_request_counts_against_no_zone(weir):
    server = weir(limited("limit_req zone=a; limit_req zone=b;"), files=FILES)
    assert [server.get(f"/a?{query}").status for query in ("b=k", "a=k&b=k", "a=k", "a=k")] == [200, 503, 200, 503]


def test_a_dry_run_tells_what_would_happen(weir):
    server = weir(limited("limit_req zone=a burst=2 delay=1;"), files=FILES)
    responses = [server.get("/dry?a=k") for _ in range(4)]
    assert {response.status for response in responses} == {200}
    assert [response.headers["X-Limit"] for response in responses] == [
        "PASSED", "PASSED", "DELAYED_DRY_RUN", "REJECTED_DRY_RUN"]


def test_an_excess_request_waits(weir):
    server = weir(limited("limit_req zone=a burst=5;"), files=FILES)
    server.get("/a?a=k")
    waiting = server.connect()
    waiting.send_request("GET", "/a?a=k")
    server.wait_log(r'\[warn\].*delaying request, excess: \d\.\d{3}, by zone "a"')
    assert waiting.silent()
    waiting.close()


def test_delayed_requests_are_served_in_the_end(weir):
    server = weir(limited("limit_req zone=a burst=20;", rate="100r/s"), files=FILES)
    connections = [server.connect() for _ in range(10)]
    for connection in connections:
        connection.send_request("GET", "/a?a=k")
    assert {connection.response().status for connection in connections} == {200}


@pytest.mark.limit("keys in a `limit_conn`")
def test_a_full_zone_forgets_the_least_recently_used(weir):
    connection = weir(limited("limit_req zone=a;", size="32k"), files=FILES).connect()
    assert {connection.get(f"/a?a={n:0300}").status for n in range(800)} == {200}
    assert [connection.get(f"/a?a={n:0300}").status for n in (799, 0)] == [503, 200]


@pytest.mark.parametrize("line, complaint", [
    ("limit_req_zone $uri zone=z:1m rate=fast;", "invalid rate"),
    ("limit_req burst=1;", 'must have "zone"'),
    ("limit_req zone=z;", 'unknown limit_req_zone "z"'),
])
def test_a_bad_limit_is_refused(weir, line, complaint):
    assert complaint in weir.refuses(line)
