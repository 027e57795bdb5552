"""The figures under /status/, and the same as Prometheus metrics."""

import re
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import hangs, replies, run, wait_until
from harness.wait import TIMEOUT

pytestmark = [pytest.mark.modules("http_api", "http_prometheus", "http_dashboard"), pytest.mark.any_engine]

ISO_TIME = r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z"


def test_the_tree_has_every_section_and_any_part_can_be_asked_for(operated):
    api = operated().api
    tree = api.status()
    assert {"connections", "resolvers", "weir", "angie"} <= set(tree)
    assert {"server_zones", "location_zones", "caches", "limit_conns", "limit_reqs", "upstreams"} <= set(tree["http"])
    assert set(tree["stream"]) == {"server_zones", "limit_conns", "upstreams"}
    assert tree["weir"] == tree["angie"] == api.status("weir/")
    assert re.fullmatch(ISO_TIME, tree["weir"]["load_time"])
    assert api.status("weir/generation") == 1
    assert set(api.status("connections")) == {"accepted", "dropped", "active", "idle"}
    assert api.get("/status/weir/version").headers["Content-Type"] == "application/json"
    assert api.get("/status/?pretty=off").text.count("\n") == 1


@pytest.mark.parametrize("method, path, status, error", [
    ("GET", "/status/nothing", 404, "PathNotFound"),
    ("GET", "/status/weir/version/deeper", 404, "PathNotFound"),
    ("GET", "/status/%ff%22", 404, "PathNotFound"),
    ("POST", "/status/", 405, "MethodNotAllowed"),
    ("DELETE", "/status/weir", 405, "MethodNotAllowed"),
])
def test_errors_are_json(operated, method, path, status, error):
    server = operated()
    response = server.request(method, path, port=server.port9)
    assert (response.status, response.json()["error"]) == (status, error)


def test_the_path_replaces_the_location_as_an_alias_does(weir):
    server = weir(r"""server { listen @port;
        location /about/ { api /status/weir/; }
        location = /idle { api /status/connections/idle; }
        location ~ ^/v1/(\w+)$ { api /status/weir/$1; }
        location /all/ { api /; } }""")
    assert server.get("/about/generation").json() == server.get("/v1/generation").json() == 1
    assert isinstance(server.get("/idle").json(), int)
    assert set(server.get("/all/").json()) == {"status", "config"}
    assert server.get("/about/%2e%2e/config/").status == 404


def test_zones_count_requests_and_outlive_a_reload(operated, origin):
    http = f"""server {{ listen @port; status_zone site;
        location / {{ status_zone /pages/; proxy_pass http://{origin(replies("hello"))};
                      location /quiet {{ status_zone off; return 404; }} }}
        location /gone {{ return 444; }} }}"""
    server = operated(http)
    server.get("/")
    assert server.rewrite(http).ok
    server.post("/", b"x" * 1000)
    server.get("/quiet")
    server.raw(b"GET / HTTP/1.1\r\n\r\n")
    with pytest.raises(ConnectionError):
        server.get("/gone")
    server.api.wait("http/server_zones/site/requests", {"total": 5, "processing": 0, "discarded": 1})
    zone = server.api.status("http/server_zones/site")
    assert zone["responses"] == {"200": 2, "400": 1, "404": 1}
    assert zone["data"]["received"] > 1000 and zone["data"]["sent"] > 10
    assert zone["latency"]["count"] == 4
    assert server.api.status("http/location_zones/pages/requests") == {"total": 2, "discarded": 0}


def test_a_request_is_processing_until_it_ends(operated, origin):
    backend = origin(hangs)
    server = operated(f"server {{ listen @port; status_zone site; location / {{ proxy_pass http://{backend}; }} }}")
    client = server.connect()
    client.send_request("GET", "/")
    backend.wait_requests(1)
    assert server.api.status("http/server_zones/site/requests/processing") == 1
    client.close()
    server.api.wait("http/server_zones/site/requests", {"total": 1, "processing": 0, "discarded": 1})


@pytest.mark.threads
def test_the_loops_counts_add_up(operated):
    server = operated("server { listen @port; status_zone $arg_z zone=rest:3; return 204; }",
                      main="worker_processes 3;")

    def visit(number):
        with server.connect() as client:
            for _ in range(20):
                client.get(f"/?z={number % 3}")
        server.api.status()

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(visit, range(12)))
    for zone in range(3):
        server.api.wait(f"http/server_zones/{zone}/responses", {"204": 80})


@pytest.mark.limit("zones that one `status_zone`", "a status zone's name")
def test_clients_cannot_make_more_zones_than_the_count(operated):
    server = operated("""server { listen @port; status_zone $http_x_zone zone=rest:3; return 204; }
                         server { listen @port2; status_zone fixed; }""")
    for name in ("x" * 256, "fixed", 'a"\\', "\xff", "c", "d", "e", "c"):
        server.raw(f"GET / HTTP/1.0\r\nX-Zone: {name}\r\n\r\n".encode("latin-1"))
    server.api.wait("http/server_zones/c/requests/total", 2)
    totals = {name: zone["requests"]["total"] for name, zone in server.api.status("http/server_zones").items()}
    assert totals == {"rest": 4, 'a"\\': 1, "\\xFF": 1, "c": 2, "fixed": 0}
    assert server.api.metrics()[r'weir_http_server_zone_requests_total{zone="a\"\\"}'] == 1


@pytest.mark.parametrize("directive, complaint", [
    ("status_zone $host;", "needs a bound"),
    ("status_zone $host zone=a:0;", "from 1 to 10000"),
    ("status_zone $host a:5;", "invalid parameter"),
    ("location /a { status_zone $host zone=a:2; } location /b { status_zone $uri zone=a:3; }", "already has a count"),
    ("location / { api /nothing/; }", 'the API has no "/nothing/"'),
    ("location / { api /status/ write; }", "can be written"),
    ("location / { api /config/ write=on; }", "invalid parameter"),
    ("location / { prometheus some; }", 'the only one is "all"'),
])
def test_mistakes_are_refused(weir, directive, complaint):
    assert complaint in weir.refuses(f"server {{ listen @port; {directive} }}")


def test_a_peer_has_its_traffic_health_and_reason(operated, origin):
    good, dead = origin(replies("ok", 201)), origin.down()
    server = operated(f"""upstream app {{ server {dead}; server {good} max_conns=7 sid=b; server {good} backup; }}
        server {{ listen @port; location / {{ proxy_pass http://app; }} }}""")
    assert server.get().status == 201
    server.api.wait(f"http/upstreams/app/peers/{good}/responses", {"201": 1})
    peers = server.api.status("http/upstreams/app/peers")
    assert set(peers) == {str(dead), str(good), f"{good}~2"}
    peer = peers[str(good)]
    assert [peer[key] for key in ("server", "backup", "weight", "state", "sid", "max_conns")] == [
        str(good), False, 1, "up", "b", 7]
    assert re.fullmatch(ISO_TIME, peer["selected"].pop("last")) and peer["selected"] == {"current": 0, "total": 1}
    assert peer["data"]["sent"] > 0 and peer["data"]["received"] > 0
    assert peer["health"] == {"fails": 0, "unavailable": 0, "downtime": 0, "probes": {"count": 0, "fails": 0}}
    health = peers[str(dead)]["health"]
    assert (peers[str(dead)]["state"], health["fails"], health["unavailable"]) == ("unavailable", 1, 1)
    assert "max_fails" in health["reason"]


def test_a_failed_reload_shows_until_one_succeeds(operated):
    server = operated()
    assert server.api.status("weir/last_reload_error") is None
    assert not server.rewrite("bogus;").ok
    assert "bogus" in wait_until(lambda: server.api.status("weir/last_reload_error"), "the error")
    assert server.api.metrics()["weir_config_last_reload_successful"] == 0
    assert server.rewrite("").ok
    about = server.api.status("weir")
    assert (about["generation"], about["last_reload_error"]) == (2, None)


@pytest.mark.modules("ssl")
def test_handshakes_are_counted_in_their_servers_zone(operated, certs):
    server = operated(f"""server {{ listen @port ssl; {certs()} status_zone first; client_header_timeout 1s; }}
        server {{ listen @port ssl; {certs()} status_zone named; server_name localhost; }}""")
    server.connect().send(b"\x16\x03\x01\x00\x04junk")
    server.connect().send(b"\x16\x03\x01")
    server.api.wait("http/server_zones/first/ssl", {"handshaked": 0, "reuses": 0, "timedout": 1, "failed": 1})
    assert server.rewrite(f"""server {{ listen @port ssl; {certs()} status_zone first; }}
        server {{ listen @port ssl; {certs()} status_zone named; server_name localhost; }}""").ok
    server.get(tls=certs.client(), sni="localhost")
    server.api.wait("http/server_zones/named/ssl/handshaked", 1)


@pytest.mark.modules("ssl", "http_cache", "limit_conn", "http_limit_req")
def test_every_kind_of_figure_is_in_both_forms_and_promtool_accepts_them(operated, origin, certs):
    from harness.dns import NameServer

    certificate, backend = certs(days=30), origin(replies("ok"))
    server = operated(f"""
        resolver {NameServer(origin, "app.test. 60 A 127.0.0.1")} ipv6=off status_zone=dns;
        proxy_cache_path cache keys_zone=pages:1m max_size=1m;
        limit_conn_zone $remote_addr zone=conns:1m;
        limit_req_zone $arg_key zone=rate:1m rate=1r/m;
        upstream app {{ server app.test:{backend.port} resolve; }}
        server {{ listen @port; listen @port2 ssl; {certificate} status_zone site;
            limit_conn conns 9; limit_req zone=rate;
            location / {{ status_zone root; proxy_pass http://app; proxy_cache pages; proxy_cache_valid 1h;
                          proxy_cache_key $uri; proxy_cache_lock on; }} }}""")
    assert [server.get(path).status for path in ("/", "/?key=a", "/?key=a")] == [200, 200, 503]
    server.api.wait("http/server_zones/site/responses", {"200": 2, "503": 1})
    server.api.wait("http/caches/pages/hit", {"responses": 1, "bytes": 2})
    tree = server.api.status()
    assert tree["http"]["caches"]["pages"]["miss"]["responses"] == 1
    assert tree["http"]["limit_reqs"] == {
        "rate": {"passed": 1, "delayed": 0, "rejected": 1, "skipped": 1, "exhausted": 0}}
    assert tree["http"]["limit_conns"] == {"conns": {"passed": 2, "rejected": 0, "skipped": 0, "exhausted": 0}}
    assert tree["resolvers"]["dns"]["responses"]["success"] >= 1

    assert run(["promtool", "check", "metrics"], input=server.api.get("/metrics").text).output == ""
    metrics, peer = server.api.metrics(), f'upstream="app",peer="{backend}"'
    assert metrics.items() >= {
        'weir_http_server_zone_responses_total{zone="site",code="503"}': 1,
        'weir_http_location_zone_latency_seconds_bucket{zone="root",le="+Inf"}': 3,
        'weir_http_cache_responses_total{zone="pages",status="hit"}': 1,
        'weir_http_limit_req_total{zone="rate",status="rejected"}': 1,
        'weir_resolver_queries_total{zone="dns",type="name"}': tree["resolvers"]["dns"]["queries"]["name"],
        f'weir_http_upstream_peer_state{{{peer},state="up"}}': 1,
        f"weir_http_upstream_peer_latency_seconds_count{{{peer}}}": 1,
    }.items()
    expiry = metrics[f'weir_certificate_expiry_timestamp_seconds{{file="{certificate.cert}"}}']
    assert round((expiry - time.time()) / 86400) == 30


def test_a_slow_response_is_in_no_fast_bucket(operated, origin):
    release = threading.Event()
    backend = origin(lambda request: release.wait(TIMEOUT) and request.reply("late"))
    server = operated(f"""server {{ listen @port; status_zone site;
        location / {{ proxy_pass http://{backend}; proxy_read_timeout 30ms; }} }}""")
    assert server.get().status == 504
    release.set()
    server.api.wait("http/server_zones/site/latency/count", 1)
    metrics = server.api.metrics()
    assert metrics['weir_http_server_zone_latency_seconds_bucket{zone="site",le="0.025"}'] == 0
    assert metrics['weir_http_server_zone_latency_seconds_sum{zone="site"}'] >= 0.03


@pytest.mark.modules("stream_ssl_preread", "limit_conn")
def test_stream_sessions_are_counted_where_they_end_up(operated, origin, certs):
    backend = origin(tls=certs.server(certs()))
    server = operated(stream=f"""limit_conn_zone $remote_addr zone=sessions:1m;
        upstream app {{ server {backend}; }}
        server {{ listen @port; ssl_preread on; status_zone first; return nothing; }}
        server {{ listen @port; server_name localhost; status_zone named; limit_conn sessions 1; proxy_pass app; }}
        server {{ listen @port2; status_zone shut; deny all; return nothing; }}""")
    with server.connect(tls=certs.client(), sni="localhost") as client:
        client.get()
        assert server.api.status("stream/server_zones/named/connections") == {
            "total": 1, "processing": 1, "discarded": 0}
    assert server.connect(server.port2).closed()
    server.api.wait("stream/server_zones/named/sessions/success", 1)
    stream = server.api.status("stream")
    assert stream["server_zones"]["first"]["connections"]["total"] == 0
    assert stream["server_zones"]["shut"]["sessions"]["forbidden"] == 1
    assert stream["limit_conns"]["sessions"]["passed"] == 1
    assert stream["upstreams"]["app"]["peers"][str(backend)]["data"]["received"] > 0
    assert run(["promtool", "check", "metrics"], input=server.api.get("/metrics").text).output == ""
    assert server.api.metrics()['weir_stream_server_zone_sessions_total{zone="named",status="success"}'] == 1
