"""What comes before a session's handler: the PROXY header, variables, rules and limits. And bad settings."""
import re

import pytest

LOG = "log_format f '$status $remote_addr'; access_log logs/access.log f;"


@pytest.mark.modules("realip")
@pytest.mark.parametrize("version", ["on", "v2"])
def test_the_proxy_header_in_and_out(weir, version):
    server = weir(stream=f"""set_real_ip_from 127.0.0.1;
        server {{ listen @port proxy_protocol; proxy_protocol {version}; proxy_pass @port2; }}
        server {{ listen @port2 proxy_protocol; return $remote_addr:$remote_port:$proxy_protocol_server_port; }}""")
    with server.connect() as client:
        client.send("PROXY TCP4 192.0.2.1 ").send("192.0.2.2 1234 80\r\n")
        assert client.read_all() == b"192.0.2.1:1234:%d" % server.port


def test_data_behind_the_header_is_relayed(weir, echo):
    server = weir(stream=f"server {{ listen @port proxy_protocol; proxy_pass {echo}; }}")
    with server.connect() as client:
        assert client.send("PROXY UNKNOWN\r\nhello").read(5) == b"hello"


@pytest.mark.modules("access_log")
@pytest.mark.parametrize("sent, timeout, status, logged", [
    ("GET / HTTP/1.0\r\n", "30s", 400, "broken header"),
    ("PROXY FTP", "30s", 400, "broken header"),
    ("PROXY TCP4 " + "9" * 200, "30s", 400, "broken header"),
    ("PROXY TCP4", "50ms", 200, "client timed out .*"),
], ids=["none", "unknown-protocol", "endless", "unfinished"])
@pytest.mark.limit("a PROXY header")
def test_a_bad_header(weir, sent, timeout, status, logged):
    server = weir(stream=LOG + f"server {{ listen @port proxy_protocol; proxy_protocol_timeout {timeout}; return x; }}")
    assert server.connect().send(sent).closed()
    server.wait_log(logged + " while reading PROXY protocol")
    assert server.wait_lines("logs/access.log", 1) == [f"{status} 127.0.0.1"]


@pytest.mark.limit("TCP and UDP sessions")
def test_silent_clients_make_way(weir):
    server = weir(stream="server { listen @port proxy_protocol; return ok; }", events="worker_connections 4;",
                  main="worker_processes 1;")
    silent = [server.connect() for _ in range(4)]
    assert server.connect().send("PROXY UNKNOWN\r\n").read_all() == b"ok"
    assert silent[0].closed()


@pytest.mark.modules("access", "limit_conn", "access_log", "stream_set")
def test_rules_and_limits(weir, echo):
    server = weir(stream=LOG + f"""limit_conn_zone $key zone=z:64k;
        server {{ listen @port; set $key all; deny 127.0.0.2; limit_conn z 1; proxy_pass {echo}; }}""")
    assert server.connect(source="127.0.0.2").closed()
    with server.connect() as first:
        assert first.send("a").read(1) == b"a"
        assert server.connect().closed()
    assert server.wait_lines("logs/access.log", 3) == ["403 127.0.0.2", "503 127.0.0.1", "200 127.0.0.1"]
    with server.connect() as again:
        assert again.send("a").read(1) == b"a"


@pytest.mark.any_engine
@pytest.mark.modules("map", "geo", "split_clients", "stream_set")
def test_variables(weir):
    server = weir("map $uri $word { default http; }", stream="""
        geo $where { default far; 127.0.0.0/8 near; }
        map $where $word { near hello; }
        split_clients $remote_addr $share { 100% all; }
        server { listen @port; server_name one; set $both $word-$share; return "$both $protocol $server_name"; }""")
    assert server.connect().read_all() == b"hello-all TCP one"


@pytest.mark.any_engine
@pytest.mark.modules("stream_pass", "stream_upstream_probe")
@pytest.mark.parametrize("inside, message", [
    ("proxy_pass 127.0.0.1;", "no port in upstream"),
    ("proxy_pass http://127.0.0.1:1;", 'in upstream "http://127.0.0.1:1"'),
    ("pass 127.0.0.1;", 'no port in "127.0.0.1" of the "pass" directive'),
    ("return $uri;", 'unknown "uri" variable'),
    ("return x; proxy_upload_rate fast;", '"fast"'),
    ("return x; proxy_responses -1;", '"-1"'),
    ("return x; upstream_probe p;", '"upstream_probe" needs a proxy_pass'),
    ("proxy_pass 127.0.0.1:1; upstream_probe p send=./missing;", "missing"),
])
def test_bad_settings(weir, inside, message):
    assert message in weir.refuses(stream=f"server {{ listen @port; {inside} }}")


@pytest.mark.any_engine
def test_a_server_without_a_handler(weir):
    assert "no handler for server" in weir.check(stream="server { listen @port; }").output
    assert weir(stream="server { listen @port; }").connect().closed()


@pytest.mark.any_engine
@pytest.mark.modules("access_log")
def test_the_log_of_a_session_with_two_tries(weir, origin, echo):
    down = origin.down()
    server = weir(stream=f"""
        log_format f escape=json '$upstream_addr|$upstream_bytes_sent|$upstream_bytes_received|'
            '$upstream_connect_time|$upstream_first_byte_time|$upstream_session_time|$session_time';
        upstream app {{ server {down}; server {echo} backup; }}
        server {{ listen @port; proxy_pass app; access_log logs/$protocol.log f if=$bytes_sent; }}""")
    with server.connect() as client:
        assert client.send("abc").read(3) == b"abc"
    line, = server.wait_lines("logs/TCP.log", 1)
    assert re.sub(r"\b\d+\.\d{3}(?=[,|]|$)", "T", line) == f"{down}, {echo}|0, 3|0, 3|-, T|-, T|T, T|T"
