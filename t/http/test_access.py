"""Who the client is, and whether it may come in: realip, allow, deny and limit_conn."""

import threading

import pytest

from harness import hangs, wait_until

pytestmark = [pytest.mark.any_engine, pytest.mark.modules("http_rewrite")]


@pytest.mark.modules("access")
def test_the_first_rule_that_matches_decides(weir):
    server = weir("""server { listen @port; root @dir; deny 127.0.0.2; allow 127.0.0.0/30; deny all;
                              location /own { allow 127.0.0.2; } }""", files={"a": "", "own": ""})
    assert [server.get("/a", source=f"127.0.0.{n}").status for n in (1, 2, 3, 4)] == [200, 403, 200, 403]
    assert server.get("/own", source="127.0.0.4").status == 200
    server.wait_log("access forbidden by rule, client: 127.0.0.4")


@pytest.mark.modules("realip")
def test_only_a_trusted_proxy_can_name_the_client(weir):
    server = weir("""
        set_real_ip_from 127.0.0.1; set_real_ip_from 10.0.0.0/8;
        server { listen @port; real_ip_header X-Forwarded-For; real_ip_recursive on;
                 return 200 "$remote_addr $remote_port $realip_remote_addr"; }""")

    def seen(chain, **options):
        return server.get("/", {"X-Forwarded-For": chain}, **options).text.split(" ")

    assert seen("6.6.6.6, 192.0.2.1, 10.0.0.1") == ["192.0.2.1", "", "127.0.0.1"]
    assert seen("[2001:db8::1]:99") == ["2001:db8::1", "99", "127.0.0.1"]
    assert seen("unix:/x, 10.0.0.1")[0] == "10.0.0.1"
    assert seen("192.0.2.1, nonsense")[0] == "127.0.0.1"
    assert seen("192.0.2.1", source="127.0.0.2")[0] == "127.0.0.2"


@pytest.mark.modules("realip", "geo")
def test_a_field_spelt_with_underscores_cannot_name_the_client(weir):
    server = weir("""
        underscores_in_headers on; set_real_ip_from 127.0.0.1;
        geo $where { proxy 127.0.0.1; 6.6.6.6 forged; default sound; }
        server { listen @port; return 200 "$remote_addr $where"; }
        server { listen @port2; real_ip_header X-Forwarded-For; return 200 "$remote_addr $http_x_forwarded_for"; }""")
    assert server.get("/", {"X_Real_IP": "6.6.6.6", "X_Forwarded_For": "6.6.6.6"}).text == "127.0.0.1 sound"
    both = {"X-Forwarded-For": "192.0.2.1", "X_Forwarded_For": "6.6.6.6"}
    assert server.get("/", both, port=server.port2).text == "192.0.2.1 192.0.2.1"


@pytest.mark.modules("realip")
def test_the_real_address_lasts_for_one_request(weir):
    connection = weir("server { listen @port; set_real_ip_from 127.0.0.1; return 200 $remote_addr; }").connect()
    assert connection.get("/", {"X-Real-IP": "192.0.2.1"}).text == "192.0.2.1"
    assert connection.get("/").text == "127.0.0.1"


@pytest.mark.modules("realip")
def test_the_proxy_protocol_can_name_the_client(weir):
    server = weir("""server { listen @port proxy_protocol; set_real_ip_from 127.0.0.1; real_ip_header proxy_protocol;
                              return 200 $remote_addr:$remote_port; }""")
    assert server.raw(b"PROXY TCP4 192.0.2.1 192.0.2.2 12 34\r\nGET / HTTP/1.0\r\n\r\n").text == "192.0.2.1:12"


def limited(backend, most, size="1m"):
    return f"""
        limit_conn_zone $args zone=z:{size};
        server {{ listen @port; root @dir; limit_conn z {most}; limit_conn_status 429;
                  add_header X-Limit $limit_conn_status always;
                  location /slow {{ proxy_pass http://{backend}; }}
                  location /dry {{ limit_conn_dry_run on; }} }}"""


def occupy(server, key):
    connection = server.connect()
    connection.send_request("GET", f"/slow?{key}")
    return connection


@pytest.mark.threads
@pytest.mark.modules("limit_conn")
def test_limit_conn_is_exact_across_loops_and_reloads(weir, origin):
    release = threading.Event()
    backend = origin(lambda request: (release.wait(), request.reply("ok")))
    server = weir(limited(backend, 4), main="worker_processes 2;", files={"a": "", "dry": ""})
    try:
        busy = [occupy(server, "k") for _ in range(4)]
        backend.wait_requests(4)
        server.reload(limited(backend, 4))
        assert {server.get("/a?k").status for _ in range(8)} == {429}
        assert server.get("/dry?k").headers["X-Limit"] == "REJECTED_DRY_RUN"
        assert server.get("/a?other").headers["X-Limit"] == "PASSED"
        assert "X-Limit" not in server.get("/a").headers
    finally:
        release.set()
    assert [connection.response().status for connection in busy] == [200] * 4
    wait_until(lambda: server.get("/a?k").status == 200, "a free seat")
    server.wait_log('limiting connections by zone "z"')


@pytest.mark.modules("limit_conn")
def test_pipelined_requests_do_not_count_against_each_other(weir):
    connection = weir(limited("127.0.0.1:1", 1), files={"a": ""}).connect()
    connection.send(b"GET /a?k HTTP/1.1\r\nHost: h\r\n\r\n" * 3)
    assert [connection.response().status for _ in range(3)] == [200] * 3


@pytest.mark.modules("limit_conn")
@pytest.mark.limit("keys in a `limit_conn`")
def test_a_full_zone_refuses_new_keys_until_clients_leave(weir, origin):
    server = weir(limited(origin(hangs), 1, "32k"), events="worker_connections 1000;", files={"a": ""})
    busy = [occupy(server, f"{n:048}") for n in range(300)]
    server.wait_log('by zone "z", which is full')
    for connection in busy:
        connection.close()
    wait_until(lambda: server.get("/a?" + "n" * 48).status == 200, "room in the zone")


@pytest.mark.modules("limit_conn", "access")
@pytest.mark.parametrize("line, complaint", [
    ("limit_conn nowhere 1;", 'unknown limit_conn_zone "nowhere"'),
    ("limit_conn_zone $uri zone=z:1k;", "too small"),
    ("limit_conn_zone $uri zone=z:1m; limit_conn_zone $args zone=z:1m;", "already bound"),
    ("allow 10.0.0;", 'invalid parameter "10.0.0"'),
])
def test_a_bad_rule_is_refused(weir, line, complaint):
    assert complaint in weir.refuses(line)
