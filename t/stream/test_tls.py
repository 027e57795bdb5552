"""TLS on either side, routing by the hello, and pass."""
import ssl

import pytest

from harness import wait_until
from harness.tls import first_flight


pytestmark = [pytest.mark.modules("ssl", "stream_ssl_preread", "stream_pass", "map", "access_log")]

REPORT = """log_format f $status; access_log logs/access.log f;
    server { listen @port; ssl_preread on; %s
             return '$ssl_preread_protocol|$ssl_preread_server_name|$ssl_preread_alpn_protocols'; }"""


def hello(name="app.test", alpn=("h2", "http/1.1"), newest=ssl.TLSVersion.TLSv1_3):
    context = ssl.create_default_context()
    context.maximum_version = newest
    context.set_alpn_protocols(alpn)
    return first_flight(context, name)


def in_records(record, size):
    pieces = [record[at:at + size] for at in range(5, len(record), size)]
    return [record[:3] + len(piece).to_bytes(2, "big") + piece for piece in pieces]


@pytest.mark.parametrize("routing", ["map", "server_name"])
def test_two_tls_servers_behind_one_port(weir, certs, daemon, routing):
    def tls_server(name):
        certificate = certs(name)
        return daemon(["openssl", "s_server", "-accept", "127.0.0.1:@port", "-rev", "-cert", certificate.cert,
                       "-key", certificate.key])

    a, b = tls_server("a.test"), tls_server("b.test")
    server = weir(stream={
        "map": f"""map $ssl_preread_server_name $to {{ a.test {a}; b.test {b}; }}
                   server {{ listen @port; ssl_preread on; proxy_pass $to; }}""",
        "server_name": f"""server {{ listen @port; ssl_preread on; server_name a.test; proxy_pass {a}; }}
                           server {{ listen @port; server_name *.test; proxy_pass {b}; }}"""}[routing])
    for name in "a.test", "b.test":
        with server.connect(tls=certs.client(), sni=name) as client:
            assert ("DNS", name) in client.socket.getpeercert()["subjectAltName"]
            assert client.send("abc\n").read(4) == b"cba\n"


def test_a_hello_in_pieces(weir):
    server = weir(stream=REPORT % "")
    with server.connect() as client:
        for record in in_records(hello(), 3):
            client.send(record[:4]).send(record[4:])
        assert client.read_all() == b"TLSv1.3|app.test|h2,http/1.1"


@pytest.mark.parametrize("sent, seen, logged", [
    (hello(newest=ssl.TLSVersion.TLSv1_2, alpn=["x"]), b"TLSv1.2|app.test|x", None),
    (b"\x80\x2e\x01\x03\x01", b"TLSv1||", None),
    (hello("a.test.test").replace(b"a.test.test", b"unix:/a/b/c"), b"TLSv1.3||h2,http/1.1", None),
    (hello("abc.test").replace(b"abc.test", b"..\\b.c%d"), b"TLSv1.3||h2,http/1.1", None),
    (b"G", b"||", "client sent no TLS hello"),
    (b"\x16\x03\x01\x00\x08\x01\x00\x00\x04\x03\x03ab", b"||", "client sent a malformed TLS hello"),
    (b"\x16\x03\x01\x00\x00", b"||", "client sent a malformed TLS hello"),
], ids=["tls1.2", "ssl2-format", "path-as-name", "dots-as-name", "plain", "short", "empty-record"])
@pytest.mark.any_engine
def test_other_first_bytes(weir, sent, seen, logged):
    server = weir(stream=REPORT % "")
    assert server.connect().send(sent).read_all() == seen
    if logged:
        server.wait_log(logged)


@pytest.mark.parametrize("settings, sent, status, logged", [
    ("", b"\x16\x03\x01\x40\x00\x01\xff\xff\xff" + bytes(16380), "400", "preread buffer full"),
    ("preread_timeout 50ms;", hello()[:-1], "200", "client timed out .* while prereading"),
], ids=["oversized", "unfinished"])
@pytest.mark.limit("a preread hello")
def test_preread_limits(weir, settings, sent, status, logged):
    server = weir(stream=REPORT % settings)
    assert server.connect().send(sent).closed()
    server.wait_log(logged)
    assert server.wait_lines("logs/access.log", 1) == [status]


@pytest.mark.modules("access", "stream_set")
def test_a_named_server_applies_its_own_rules(weir, certs):
    server = weir(stream=f"""{certs()}
        server {{ listen @port ssl; set $who default; return $who; }}
        server {{ listen @port; server_name ~^(\\w+)\\.open$; set $who $1; return $who; }}
        server {{ listen @port; server_name shut; deny all; return secret; }}""")
    answers = [server.connect(tls=certs.client(verify=False), sni=name).read_all() for name in ("x", "Me.open", "shut")]
    assert answers == [b"default", b"me", b""]


def test_every_way_into_a_server_meets_its_client_verification(weir, certs):
    server = weir(stream=f"""{certs()} ssl_client_certificate {certs.ca.cert};
        server {{ listen @port ssl; ssl_preread on; return open; }}
        server {{ listen @port; listen @port3 ssl; server_name app.test; ssl_verify_client on; return secret; }}
        server {{ listen @port2 ssl; pass @port3; }}""")
    known, unknown = certs.client(certs("client"), verify=False), certs.client(verify=False)
    assert server.connect(tls=known, sni="app.test").read_all() == b"secret"
    assert server.connect(tls=unknown, sni="app.test").closed()
    assert server.connect(tls=unknown, sni="other").send(hello("app.test")).closed()
    assert server.connect(server.port2, tls=unknown, sni="app.test").closed()


def test_termination_and_tls_to_the_backend(weir, certs, origin):
    def handler(connection):
        connection.send(connection.socket.selected_alpn_protocol() + "\n")
        connection.send(connection.read(1 << 20))

    backend = origin.tcp(handler, tls=certs.server(certs("back.test"), alpn=["one", "two"]))
    server = weir(stream=f"""{certs()} ssl_alpn one two;
        proxy_ssl on; proxy_ssl_verify on; proxy_ssl_trusted_certificate {certs.ca.cert};
        proxy_ssl_alpn $ssl_alpn_protocol;
        server {{ listen @port ssl; proxy_pass {backend}; proxy_ssl_name back.test; }}
        server {{ listen @port2; proxy_pass {backend}; proxy_ssl_name other.test; }}""")
    data = bytes(range(256)) * 4096
    with server.connect(tls=certs.client(alpn=["two"])) as client:
        assert client.send(data).read(4 + len(data)) == b"two\n" + data
    assert server.connect(server.port2).closed()
    server.wait_log('upstream SSL certificate does not match "other.test"')


def test_half_close_crosses_tls(weir, certs, origin):
    backend = origin.tcp(lambda connection: connection.send(connection.read_all().upper()))
    server = weir(stream=f"""proxy_half_close on;
        server {{ listen @port; proxy_ssl on; proxy_pass @port2; }}
        server {{ listen @port2 ssl; {certs()} proxy_pass {backend}; }}""")
    with server.connect() as client:
        client.send("abc" * 200_000).half_close()
        assert client.read_all() == b"ABC" * 200_000


@pytest.mark.limit("a TLS handshake")
def test_bad_handshakes_are_logged(weir, certs):
    server = weir(stream=f"{certs()} server {{ listen @port ssl; ssl_handshake_timeout 1s; return ok; }}")
    silent = server.connect()
    server.connect().send("GET / HTTP/1.0\r\n\r\n")
    server.wait_log(r"SSL_do_handshake\(\) failed")
    assert silent.closed()
    server.wait_log("client timed out .* while SSL handshaking")


def test_a_handshake_after_a_reload_has_the_new_certificate(weir, certs):
    def stream(name):
        return f"server {{ listen @port ssl proxy_protocol; {certs(name)} return {name}; }}"

    server = weir(stream=stream("old.test"))
    client = server.connect().send("PROXY ")
    server.wait_log("connected to")
    server.reload(stream=stream("new.test"))
    assert client.send("UNKNOWN\r\n").start_tls(certs.client(), "new.test").read_all() == b"new.test"


def test_version_2_headers_describe_tls(weir, certs):
    server = weir(stream=f"""
        server {{ listen @port ssl; {certs()} ssl_alpn x; proxy_protocol v2; proxy_pass @port2; }}
        server {{ listen @port2 proxy_protocol; return "$proxy_protocol_tlv_alpn $proxy_protocol_tlv_authority
            $proxy_protocol_tlv_ssl_version $proxy_protocol_tlv_ssl_verify"; }}""")
    client = server.connect(tls=certs.client(alpn=["x"]), sni="localhost")
    assert client.read_all().split() == [b"x", b"localhost", b"TLSv1.3", b"1"]


@pytest.mark.modules("realip")
def test_pass_to_http(weir, certs):
    server = weir(f"""server {{ listen @port4; listen @port5 ssl; {certs()}
                        return 200 '$scheme $server_port $remote_addr $connection_requests'; }}""",
                  stream=f"""
        server {{ listen @port ssl; {certs()} pass @port4; }}
        server {{ listen @port2; ssl_preread on; pass @port5; }}
        server {{ listen @port3 proxy_protocol; set_real_ip_from 127.0.0.1; pass @port4; }}""")
    assert server.get("/", tls=certs.client()).text == f"https {server.port4} 127.0.0.1 1"
    assert server.get("/", port=server.port2, tls=certs.client()).text == f"https {server.port5} 127.0.0.1 1"
    with server.connect(server.port3) as client:
        client.send("PROXY TCP4 192.0.2.1 192.0.2.2 1 2\r\n")
        assert client.get("/").text == f"http {server.port4} 192.0.2.1 1"
        server.reload()
        assert client.get("/").text == f"http {server.port4} 192.0.2.1 2"


def test_pass_to_stream_and_to_nowhere(weir):
    server = weir(stream="""
        server { listen @port; pass @port2; }
        server { listen @port2; return $server_port; }
        server { listen @port3; pass @port3; }
        server { listen @port4; pass @port5; }""")
    assert server.connect().read_all() == b"%d" % server.port2
    assert server.connect(server.port3).closed() and server.connect(server.port4).closed()
    server.wait_log("stream pass cycle")
    server.wait_log("port not found")


@pytest.mark.modules("limit_conn")
def test_limit_conn_counts_a_passed_connection_until_it_closes(weir):
    server = weir("server { listen @port2; return 200; }", stream="""limit_conn_zone $remote_addr zone=z:64k;
        server { listen @port; limit_conn z 1; pass @port2; }""")
    with server.connect() as first:
        assert first.get("/").status == 200
        assert server.connect().send_request("GET").closed()
        server.reload()
        assert first.get("/").status == 200
        assert server.connect().send_request("GET").closed()
    wait_until(lambda: not server.connect().send_request("GET").closed(), "the seat to be free")


@pytest.mark.modules("limit_conn")
def test_a_named_server_adds_its_own_limit_conn_and_a_session_counts_once(weir, echo):
    server = weir(stream=f"""limit_conn_zone $remote_addr zone=z:64k; limit_conn z 3; ssl_preread on;
        server {{ listen @port; proxy_pass {echo}; }}
        server {{ listen @port; server_name wide.test; proxy_pass {echo}; }}
        server {{ listen @port; server_name narrow.test; limit_conn z 1; proxy_pass {echo}; }}""")
    refused = [server.connect().send(hello(f"{name}.test")).closed() for name in ["narrow"] * 2 + ["wide"] * 3]
    assert refused == [False, True, False, False, True]


def test_another_clients_forged_certificate_does_not_spoil_a_half_close(weir, certs, origin):
    def handler(connection):
        connection.send("hello").send(connection.read_all().upper())

    server = weir(main="worker_processes 1;", stream=f"""proxy_half_close on; {certs()}
        server {{ listen @port; proxy_ssl on; proxy_pass @port2; }}
        server {{ listen @port2 ssl; proxy_pass {origin.tcp(handler)}; }}
        server {{ listen @port3 ssl; ssl_verify_client on; ssl_client_certificate {certs.ca.cert}; return in; }}""")
    forged = certs("forged", issuer=certs.authority("weir test CA", issuer=certs.authority("stranger")))
    client = server.connect()
    assert client.read(5) == b"hello"
    assert server.connect(server.port3, tls=certs.client(forged)).closed()
    client.send("abc").half_close()
    assert client.read_all() == b"ABC"
