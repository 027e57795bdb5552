"""Active health probes."""

import concurrent.futures

import pytest

from harness import chunked, hangs, replies, sends, wait_until

pytestmark = [pytest.mark.modules("http_upstream_probe")]

OFTEN = "uri=/health interval=20ms"


@pytest.fixture
def patient(origin):
    """An origin that answers clients with its letter, and probes with its `health` handler."""
    def start(letter, health=replies("fine")):
        backend = origin(lambda request: (backend.health if request.path == "/health" else replies(letter))(request))
        backend.health = health
        backend.probes = lambda: [request for request in backend.requests if request.path == "/health"]
        return backend
    return start


def wait_probes(backend, more):
    count = len(backend.probes()) + more
    wait_until(lambda: len(backend.probes()) >= count, f"{more} more probes")


@pytest.mark.threads
def test_each_change_of_health_is_logged_once(proxy, patient):
    a, b = patient("a"), patient("b", replies(status=302))
    server = proxy(f"server {a}; server {b};", f"upstream_probe alive {OFTEN};", main="worker_processes 2;")
    a.health = replies(status=503)
    server.wait_log(f'is unhealthy: {a} in "app": probe "alive" failed: status 503')
    wait_probes(a, 3)
    assert server.order(4) == "bbbb"
    a.health = replies("fine")
    server.wait_log(f'healthy again: {a} in "app": probe "alive" passed')
    wait_probes(a, 3)
    assert sorted(server.order(4)) == list("aabb")
    assert server.log.count(str(a)) == 2 and str(b) not in server.log


def test_a_probe_is_one_request_with_its_locations_settings(weir, origin):
    backend, side = origin(), origin()
    server = weir(f"""
        upstream app {{ server {backend}; server {origin()} down; }}
        server {{
            listen @port;
            location /in/ {{
                upstream_probe first uri=/health?deep=1 method=HEAD interval=1h;
                proxy_pass http://app/base/;
                proxy_method PUT;
                proxy_set_header X-Probe $upstream_probe;
            }}
            location @side {{ proxy_pass http://app; upstream_probe second port={side.port} interval=1h essential; }}
        }}""", main="worker_processes 2;")
    request, = backend.wait_requests()
    assert (request.method, request.target, request.headers["X-Probe"]) == ("HEAD", "/base/health?deep=1", "first")
    server.wait_log('has passed probe "second"')
    server.reload()
    assert server.get("/in/").status == 200
    assert len(backend.requests) == 2 and [request.target for request in side.requests] == ["/"]


def test_fails_and_passes_count_in_a_row(proxy, patient):
    script, seen = [500, 200, 500, 500, 200, 500, 200, 200], []

    def health(request):
        seen.append(("is unhealthy" in server.log) + ("healthy again" in server.log))
        request.reply(status=script.pop(0) if script else 200)

    a = patient("a")
    server = proxy(f"server {a};", f"upstream_probe p {OFTEN} fails=2 passes=2;")
    a.health = health
    wait_until(lambda: len(seen) >= 9, "nine probes")
    assert seen[:9] == [0, 0, 0, 0, 1, 1, 1, 1, 2]


def test_essential_holds_clients_back_once(proxy, patient):
    a, b = patient("a"), patient("b", hangs)
    server = proxy(f"server {a}; server {b};", "upstream_probe p uri=/health essential interval=1h;")
    server.wait_log(f"has passed probe.*{a}")
    assert server.order(4) == "aaaa"
    a.health = hangs
    c = patient("c", hangs)
    server.regroup(f"server {c}; server {a} sid=new; server {b};",
                   "upstream_probe q uri=/health essential interval=1h;")
    assert server.order(4) == "aaaa"


def test_all_probes_must_pass_and_a_reload_keeps_the_verdict(proxy, patient):
    a, b = patient("a", replies(status=500)), patient("b")
    group = f"server {a}; server {b};"
    server = proxy(group, "upstream_probe root interval=20ms; upstream_probe p uri=/health interval=1h;")
    server.wait_log("is unhealthy")
    server.regroup(group + "keepalive 2;")
    a.wait_requests(len(a.requests) + 2)
    assert server.order(4) == "bbbb"
    server.regroup(group, "")
    assert server.order(4) == "abab"


@pytest.mark.modules("map")
def test_the_condition_decides_and_sees_the_body(proxy, patient):
    a, b = patient("a", replies("green" + "x" * 100000, 404)), patient("b", replies("red\nline"))
    server = proxy(f"server {a}; server {b};", f"upstream_probe p {OFTEN} max_body=6 test=$good essential;",
                   'map "$upstream_status $upstream_probe_body" $good { "404 greenx" 1; default 0; }')
    server.wait_log(f'is unhealthy: {b}.*test=\\$good is "0"')
    server.wait_log(f"has passed probe.*{a}")
    assert server.order(3) == "aaa"


def test_onfail_probes_only_a_peer_that_clients_found_dead(proxy, patient):
    a, b = patient("a"), patient("b")
    server = proxy(f"server {a} fail_timeout=1h; server {b};", f"upstream_probe p {OFTEN} mode=onfail passes=2;")
    a.stop()
    assert server.order(2) == "bb"
    server.wait_log("is unhealthy.*max_fails=1")
    a.start()
    server.wait_log("healthy again")
    assert "a" in server.order(4)
    assert (len(a.probes()), len(b.probes())) == (2, 0)


def test_idle_skips_a_peer_that_clients_use(proxy, patient):
    a, b = patient("a"), patient("b")
    server = proxy(f"server {a}; server {b} backup;", "upstream_probe p uri=/health interval=700ms mode=idle;")
    wait_until(lambda: server.order(1) and len(b.probes()) >= 3, "three probes of the backup")
    assert len(a.probes()) <= 1


def endless(piece, pause):
    def handler(request):
        request.send("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n")
        while request.connection.silent(pause):
            request.send(chunked(piece, last=False))
    return handler


@pytest.mark.parametrize("health, settings, reason", [
    (hangs, "timeout=50ms;", "timed out after 50 ms"),
    (hangs, "timeout=1m; proxy_read_timeout 50ms;", "upstream timed out"),
    (endless("x", 0.01), "timeout=100ms;", "timed out after 100 ms"),
    (endless("x" * 500000, 0), "timeout=1m;", "far longer than max_body"),
    (sends("HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\ncut"), ";", "prematurely closed"),
    (sends("HTTP/1.1 nonsense\r\n\r\n"), ";", "upstream sent"),
], ids=["hangs", "read_timeout", "trickles", "floods", "cut", "garbage"])
@pytest.mark.limit("a response to an HTTP probe")
def test_bad_responses_fail_with_a_reason(proxy, patient, health, settings, reason):
    server = proxy(f"server {patient('a', health)};", f"upstream_probe p uri=/health interval=1h {settings}")
    server.wait_log(f'is unhealthy.*probe "p" failed: .*{reason}')
    assert server.get("/").status == 502


def test_peers_from_dns_are_probed_while_they_last(proxy, origin, dns):
    a = origin(replies("a"))
    b = origin(replies("b"), host="127.0.0.2", port=a.port)
    names = dns("app.test. 1 A 127.0.0.1")
    server = proxy(f"server app.test:{a.port} resolve; resolver {names};", f"upstream_probe p {OFTEN} essential;")
    server.wait_log(f"has passed probe.*{a}")
    names.zone = "app.test. 1 A 127.0.0.2"
    server.wait_log(f"has passed probe.*{b}")
    b.wait_requests(3)
    count = len(a.requests)
    b.wait_requests(len(b.requests) + 3)
    assert len(a.requests) == count and server.order(2) == "bb"


@pytest.mark.modules("ssl", "http_v2")
def test_a_probe_speaks_tls_and_http2(weir, certs):
    backend = weir(f"""log_format seen '$https $server_protocol $uri';
                       server {{ listen @port ssl; http2 on; {certs()} access_log @dir/seen seen; return 200; }}""")
    server = weir(f"""server {{ listen @port; location / {{
        proxy_pass https://{backend}; proxy_http_version 2; upstream_probe p {OFTEN} essential; }} }}""")
    server.wait_log("has passed probe")
    assert set(backend.wait_lines("seen", 2)) == {"on HTTP/2.0 /health"}


@pytest.mark.modules("http_grpc")
@pytest.mark.any_engine
def test_grpc_health_check(weir, scratch):
    import grpc

    statuses = {b"": b"\x08\x01", b"\x0a\x04shop": b"\x08\x02"}

    def check(request, context):
        return statuses.get(request) or context.abort(grpc.StatusCode.NOT_FOUND, "no such service")

    backend = grpc.server(concurrent.futures.ThreadPoolExecutor(2), handlers=[grpc.method_handlers_generic_handler(
        "grpc.health.v1.Health", {"Check": grpc.unary_unary_rpc_method_handler(check)})])
    backend.add_insecure_port(f"127.0.0.1:{scratch.port}")
    backend.start()
    try:
        server = weir(f"""server {{ listen @port; location / {{
            grpc_pass 127.0.0.1:{scratch.port};
            upstream_probe whole essential;
            upstream_probe shop service=shop;
            upstream_probe typo service=shpo; }} }}""")
        server.wait_log('has passed probe "whole"')
        server.wait_log(r'probe "shop".*not serving \(status 2\)')
        server.wait_log('probe "typo".*grpc-status is "5"')
    finally:
        backend.stop(0).wait()


@pytest.mark.any_engine
@pytest.mark.parametrize("location, message", [
    ("upstream_probe p;", "needs a proxy_pass"),
    ("upstream_probe p; proxy_pass http://$host;", "without variables"),
    ("upstream_probe uri=/;", "is its name"),
    ("upstream_probe p service=x; proxy_pass http://127.0.0.1:1;", "grpc_pass"),
    *[(f"upstream_probe p {bad};", f'invalid parameter "{bad}"')
      for bad in ("interval=0", "mode=never", "fails=0", "port=65536", "uri=health", "method=G/T", "test=", "odd")],
])
def test_mistakes_are_refused(weir, location, message):
    assert message in weir.refuses(f"server {{ location / {{ {location} }} }}")
