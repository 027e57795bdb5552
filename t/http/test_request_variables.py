"""The built-in variables, and those that map, geo and split_clients define."""

import base64
import re

import pytest

pytestmark = [pytest.mark.any_engine, pytest.mark.modules("http_rewrite")]


def answering(text, http="", location=""):
    return f'{http} server {{ listen @port; server_name first; location / {{ {location} return 200 "{text}"; }} }}'


def test_the_request_as_sent_and_as_understood(weir):
    server = weir(answering("$request|$request_uri|$uri|$is_args$args|$arg_b|$host$is_request_port$request_port|"
                            "$http_x_two|$cookie_b|$scheme|$server_name|$server_port|$remote_addr"))
    target = "/a/../b%20c?a=1&B=%32"
    fields = [("Host", "Example.COM:81"), ("X-Two", "1"), ("X-Two", "2"), ("Cookie", "a=1; b=2")]
    assert server.get(target, fields).text.split("|") == [
        f"GET {target} HTTP/1.1", target, "/b c", "?a=1&B=%32", "%32", "example.com:81", "1, 2", "2", "http", "first",
        str(server.port), "127.0.0.1"]


def test_host_falls_back_to_the_authority_and_the_server_name(weir):
    server = weir(answering("$http_host|$host"))
    assert server.raw(b"GET http://named:8/ HTTP/1.0\r\n\r\n").text == "named:8|named"
    assert server.raw(b"GET / HTTP/1.0\r\n\r\n").text == "|first"


def test_the_connection_and_the_process(weir):
    server = weir(answering("$connection_requests $pid $nginx_version $tcpinfo_snd_cwnd $time_iso8601_ms $request_id"))
    connection = server.connect()
    connection.get("/")
    assert re.fullmatch(rf"2 {server.worker.pid} 1\.31\.5 [1-9]\d* [-\d]+T[:\d]+\.\d{{3}}[-+]\d\d:\d\d [0-9a-f]{{32}}",
                        connection.get("/").text)


def test_remote_user_needs_well_formed_credentials(weir):
    server = weir(answering("$remote_user"))
    for credentials, user in {b"ann:se:cret": "ann", b"ann": "", b":secret": "", b"a\0b:c": ""}.items():
        assert server.get("/", {"Authorization": "basic " + base64.b64encode(credentials).decode()}).text == user
    assert server.get("/", {"Authorization": "Basic !!"}).text == ""


def test_args_and_limit_rate_can_be_set(weir):
    server = weir(answering("$arg_a $limit_rate", location="set $args a=new; set $limit_rate 2m;"))
    assert server.get("/?a=old").text == "new 2097152"


@pytest.mark.modules("access_log")
def test_framing_and_the_body_can_be_logged(weir, origin):
    server = weir(f"""
        log_format f '$sent_http_content_length $sent_http_connection $sent_http_keep_alive '
                     '$sent_http_transfer_encoding $content_length $request_body $request_completion';
        access_log a.log f;
        keepalive_timeout 60 50;
        server {{ listen @port; location / {{ proxy_pass http://{origin()}; }}
                  location /chunked {{ add_trailer X y; return 200 ok; }} }}""")
    server.post("/", [b"ab", b"c"], {"Connection": "keep-alive"})
    server.wait_lines("a.log", 1)
    server.get("/chunked", {"Connection": "close"})
    first, second = server.wait_lines("a.log", 2)
    assert first == "2 keep-alive timeout=50 - 3 abc OK"
    assert second.endswith(" close - chunked - - OK")


@pytest.mark.modules("map")
def test_map_prefers_exact_names_then_wildcards_then_patterns(weir):
    server = weir(answering("$m", r"""
        map $arg_k $m {
            hostnames;
            default none;
            "" empty;
            \default escaped;
            ~*^w(?<rest>.+)z$ "pattern $1 $rest";
            www.* trailing;
            *.example.com leading;
            .a.example.com longer;
            WWW.example.com exact;
        }"""))
    expected = {"www.Example.com.": "exact", "www.a.example.com": "longer", "a.example.com": "longer", "": "empty",
                "www.b.example.com": "leading", "www.xyz": "trailing", "WxZ": "pattern x x", "default": "escaped",
                "other": "none", "x" * 300 + ".example.com": "leading"}
    assert {key: server.get(f"/?k={key}").text for key in expected} == expected


@pytest.mark.modules("map")
def test_only_a_volatile_map_is_evaluated_again(weir):
    server = weir(answering("$kept $fresh", "map $args $kept { a 1; b 2; } map $args $fresh { volatile; a 1; b 2; }",
                            "set $before $kept$fresh; set $args b;"))
    assert server.get("/?a").text == "1 2"


@pytest.mark.modules("map")
def test_a_large_included_map(weir):
    server = weir(answering("$m", "map $uri $m { include big.map; }"),
                  files={"big.map": "".join(f"/k{i} v{i};\n" for i in range(50000))})
    assert [server.get(path).text for path in ("/k0", "/k49999", "/k50000")] == ["v0", "v49999", ""]


@pytest.mark.modules("geo")
def test_geo_takes_the_narrowest_network(weir):
    server = weir(answering("$g", """
        geo $arg_a $g {
            10.1.2.3 host; 10.0.0.0/8 wide; 10.1.0.0/16 narrow; 10.2.0.0/16 gone; delete 10.2.0.0/16;
            ::/0 v6; 2001:db8::/32 docs; 255.255.255.255 invalid; default none;
        }"""))
    expected = {"10.1.2.3": "host", "10.1.2.4": "narrow", "10.2.0.1": "wide", "10.255.255.255": "wide",
                "11.0.0.0": "none", "::ffff:10.1.0.0": "narrow", "2001:db8::1": "docs", "ffff::": "v6", "x": "invalid"}
    assert {address: server.get(f"/?a={address}").text for address in expected} == expected


@pytest.mark.modules("geo")
def test_geo_ranges_behind_trusted_proxies(weir):
    server = weir(answering("$g", """
        geo $g {
            ranges; default none; proxy 127.0.0.1; proxy 192.0.2.0/24; proxy_recursive;
            10.0.0.5-10.0.1.5 outer; 10.0.0.7-10.0.0.8 inner; delete 10.0.0.9-10.0.1.5;
        }"""))
    expected = {"10.0.0.4": "none", "10.0.0.5": "outer", "10.0.0.8, 192.0.2.1": "inner", "10.0.0.9": "none",
                "10.0.0.8, 10.0.0.6": "outer"}
    assert {chain: server.get("/", {"X-Forwarded-For": chain}).text for chain in expected} == expected


@pytest.mark.modules("split_clients")
def test_split_clients_divides_as_nginx_does(weir):
    server = weir(answering("$s", "split_clients $args $s { 20% a; 30.5% b; * c; }"))
    assert "".join(server.get("/?" + "k" * length).text for length in range(1, 13)) == "cacbccbccacb"


@pytest.mark.modules("map", "geo", "split_clients")
@pytest.mark.parametrize("block, complaint", [
    ("map $uri $m { a 1; A 2; }", 'conflicting parameter "A"'),
    ("map $uri $m { a; }", "invalid number of the map parameters"),
    ("map $uri m { }", 'invalid variable name "m"'),
    ("map $uri $m { hostnames; a.*.b 1; }", "invalid hostname or wildcard"),
    ("geo $g { 10.0.0.0/33 x; }", "invalid network"),
    ("geo $g { ranges; 10.0.0.2-10.0.0.1 x; }", "invalid range"),
    ("split_clients $uri $s { 60% a; 50% b; }", "greater than 100%"),
    ("split_clients $uri $s { 0.001% a; }", "invalid percent value"),
])
def test_a_bad_table_is_refused(weir, block, complaint):
    assert complaint in weir.refuses(block)
