"""How groups are written, found, and reported in variables."""

import re

import hpack
import pytest

from harness import replies, wait_until

pytestmark = [pytest.mark.any_engine]


@pytest.mark.parametrize("group, message", [
    ("", "no servers are inside upstream"),
    ("server 127.0.0.1:1 backup;", 'no servers in upstream "app"'),
    ("server 127.0.0.1:99999;", 'invalid port in upstream "127.0.0.1:99999"'),
    ("server 127.0.0.1/path;", "invalid host in upstream"),
    ("server 127.0.0.1 weight=0;", 'invalid parameter "weight=0"'),
    ("server 127.0.0.1 wieght=2;", 'invalid parameter "wieght=2"'),
    ("server 127.0.0.1 fail_timeout=soon;", 'invalid parameter "fail_timeout=soon"'),
    ("server 127.0.0.1 down=1;", 'invalid parameter "down=1"'),
    ("server 127.0.0.1 proto=h3;", 'invalid parameter "proto=h3"'),
    ("server localhost service=http;", '"service" requires "resolve"'),
    ("server localhost:80 service=http resolve;", "does not go with a port"),
    ("server 127.0.0.1 group=a group_weight=2; server 127.0.0.2 group=a group_weight=3;", "already has group_weight=2"),
    ("server 127.0.0.1; queue 0;", "invalid parameter"),
    ("server 127.0.0.1; keepalive 4 global;", 'invalid parameter "global"'),
    ("server 127.0.0.1; zone z 1k;", 'zone "z" is too small'),
    ("server 127.0.0.1; resolver valid=1s;", "no name servers defined"),
    ("server 127.0.0.1; resolver 127.0.0.1 ipv4=off ipv6=off;", "cannot both be"),
    ("server 127.0.0.1; resolver 127.0.0.1 tries=0;", 'invalid parameter "tries=0"'),
    ("server 127.0.0.1; } upstream APP { server 127.0.0.1;", 'duplicate upstream "APP"'),
    ("server 127.0.0.1; } server { location / { proxy_pass http://app:81; }", "may not have port 81"),
    pytest.param("server 127.0.0.1 slow_start=1s; ip_hash;", 'does not support parameter "slow_start"',
                 marks=pytest.mark.modules("upstream_ip_hash")),
])
def test_mistakes_are_refused(weir, group, message):
    assert message in weir.refuses(f"upstream app {{ {group} }}")


def test_a_missing_name_suggests_upstream_resolve(weir):
    # No DNS message can carry a label this long, so the lookup fails on this machine.
    name = "a" * 64 + ".invalid"
    output = weir.refuses(f"server {{ location / {{ proxy_pass http://{name}; }} }}")
    assert f'host not found in upstream "{name}"' in output and "upstream_resolve on" in output
    assert weir.check(f"server {{ location / {{ proxy_pass http://{name}; upstream_resolve on; }} }}").ok


def test_a_group_may_follow_its_use_and_be_named_by_a_variable(weir, backends):
    a, b = backends("ab")
    server = weir(f"""
        server {{ listen @port; location / {{ proxy_pass http://App; }} location /v {{ proxy_pass http://$arg_to; }} }}
        upstream app {{ server {a}; server {b}; }}""")
    assert [server.get(path).text for path in ("/", "/v?to=APP", "/", f"/v?to={b}")] == ["a", "b", "a", "b"]


def test_variables_list_every_try_of_every_group(weir, origin):
    dead, missing, last = origin.down(), origin(replies("no", 404)), origin(replies("found"))
    server = weir(f"""
        log_format tries '$upstream_addr|$upstream_status|$upstream_response_length|$upstream_connect_time|'
                         '$upstream_header_time|$upstream_response_time|$upstream_bytes_sent|$upstream_bytes_received|'
                         '$upstream_last_addr|$upstream_last_server_name|$upstream_sticky_status';
        upstream app {{ server {dead}; server {missing}; }}
        server {{
            listen @port;
            access_log @dir/tries tries;
            location / {{ proxy_pass http://app; proxy_intercept_errors on; error_page 404 = @last; }}
            location @last {{ proxy_pass http://{last}; }}
        }}""")
    assert server.get("/").text == "found"
    addresses, statuses, *rest = server.wait_lines("tries", 1)[0].split("|")
    assert (addresses, statuses) == (f"{dead}, {missing} : {last}", "502, 404 : 200")
    time, size = r"\d+\.\d{3}", r"[1-9]\d+"
    patterns = [r"0, \d : 5", f"-, {time} : {time}", f"-, {time} : {time}", f"{time}, {time} : {time}",
                f"0, {size} : {size}", f"0, {size} : {size}", str(last), "127.0.0.1", "-"]
    assert [value for value, pattern in zip(rest, patterns, strict=True) if not re.fullmatch(pattern, value)] == []


@pytest.mark.modules("ssl")
def test_a_server_line_overrides_the_location(proxy, origin, certs):
    names = []
    context = certs.server(certs("inner.test"))
    context.sni_callback = lambda socket, name, context: names.append(name)
    secure, plain = origin(replies("a"), tls=context), origin(replies("b"))
    assert proxy(f"server {secure} tls sni=inner.test; server {plain};").order(2) == "ab"
    assert names == ["inner.test"]


@pytest.mark.modules("ssl", "http_api")
def test_a_live_edit_adds_a_tls_server_only_to_a_group_that_is_ready_for_it(proxy, origin, certs):
    def put():
        return server.request("PUT", f"/http/upstreams/app/servers/{secure}", '{"tls": true}',
                              {"Content-Type": "application/json"}, port=server.port2)

    secure = origin(replies("a"), tls=certs.server(certs()))
    server = proxy(f"server {origin.down()} down;",
                   before="server { listen @port2; location / { api /config/ write; } }")
    assert put().status == 409 and "must come from the configuration" in put().text
    server.regroup(f"server {origin.down()} tls down;")
    assert (put().status, server.order(1)) == (201, "a")


@pytest.mark.modules("http_v2")
def test_a_server_line_chooses_the_protocol(weir, proxy):
    backend = weir("server { listen @port; http2 on; return 200 '$server_protocol '; }")
    assert proxy(f"server {backend} proto=h2; server {backend};").order(2) == "HTTP/2.0 HTTP/1.1 "


@pytest.mark.modules("ssl")
def test_a_variable_may_name_a_group_with_a_tls_server(weir, origin, certs):
    server = weir(f"""
        server {{ listen @port; location / {{ proxy_pass http://$arg_to; }} }}
        upstream app {{ server {origin(replies("a"), tls=certs.server(certs()))} tls; }}""")
    assert server.get("/?to=app").text == "a"


@pytest.mark.modules("ssl")
def test_each_try_sends_its_own_servers_name(weir, origin, certs, dns):
    sent = []
    context = certs.server(certs())
    context.sni_callback = lambda socket, name, context: sent.append(name)
    a, b = origin(replies(status=503), tls=context), origin(replies("b"), tls=context)
    server = weir(f"""
        resolver {dns("a.test. 60 A 127.0.0.1")};
        upstream app {{ server a.test:{a.port} resolve max_fails=0; server localhost:{b.port} backup; keepalive 0; }}
        server {{ listen @port; location / {{
            proxy_pass https://app; proxy_next_upstream error http_503;
            proxy_ssl_server_name on; proxy_ssl_name $upstream_last_server_name; }} }}""")
    wait_until(lambda: server.get("/").text == "b" and a.requests, "a try at each")
    assert sent[-2:] == ["a.test", "localhost"]


@pytest.mark.modules("http_v2")
def test_upgrade_scheme_tells_an_http2_peer_of_https(proxy, origin):
    schemes = []

    def note_scheme(connection):
        connection.read(24)
        connection.send(bytes([0, 0, 0, 4, 0, 0, 0, 0, 0]))
        while True:
            head = connection.read(9)
            payload = connection.read(int.from_bytes(head[:3], "big"))
            if head[3] == 1:
                return schemes.append(dict(hpack.Decoder().decode(payload))[":scheme"])

    a, b = origin.tcp(note_scheme), origin.tcp(note_scheme)
    server = proxy(f"server {a} proto=h2 upgrade_scheme; server {b} proto=h2;")
    assert server.get("/").status == 502
    assert schemes == ["https", "http"]
