"""Probes, sticky sessions and slow start in stream groups."""
import pytest
from dnslib import DNSRecord

from harness import wait_until

pytestmark = [pytest.mark.modules("stream_upstream_probe", "upstream_sticky", "map", "realip")]


def visit(server, first=""):
    with server.connect() as client:
        return client.send(first).read_all().decode()


def visit_as(server, port):
    return visit(server, f"PROXY TCP4 192.0.2.1 192.0.2.2 {port} 1\r\n")


def test_a_connect_probe_takes_a_peer_out_and_back(weir, greeter):
    a, b = greeter("a"), greeter("b")
    server = weir(stream=f"""upstream app {{ server {a}; server {b}; }}
        server {{ listen @port; proxy_pass app; proxy_next_upstream off; upstream_probe up interval=30ms; }}""")
    a.stop()
    server.wait_log(rf'is unhealthy: {a} in "app": probe "up" failed: connect\(\) failed \(111')
    assert [visit(server) for _ in range(4)] == ["b"] * 4
    a.start()
    server.wait_log("is healthy again")
    assert {visit(server) for _ in range(4)} == {"a", "b"}


@pytest.mark.parametrize("send", [r'"send=PING\r\n"', r'"send=data:PING\r\n"', "send=./ping"])
@pytest.mark.any_engine
def test_redis_must_answer_pong(weir, redis, send):
    good, locked = redis(), redis("--requirepass", "secret")
    server = weir(files={"ping": b"PING\r\n"}, stream=f"""
        map $upstream_probe_response $pong {{ ~^\\+PONG 1; }}
        upstream app {{ server {good}; server {locked}; }}
        server {{ listen @port; proxy_pass app; upstream_probe ping {send} test=$pong essential max_response=7; }}""")
    server.wait_log(f'has passed probe "ping": {good}')
    server.wait_log(f'{locked} in "app".*test=\\$pong is ""')
    for _ in range(3):
        with server.connect() as client:
            assert client.send("PING\r\n").read_line() == "+PONG"


def test_a_response_is_judged_as_it_grows_and_when_it_pauses(weir, origin):
    def answers(*pieces):
        def handler(connection):
            for piece in pieces:
                assert connection.silent(0.02) or connection.closed()
                connection.send(piece)
            connection.closed()
        return origin.tcp(handler)

    good, bad = answers("220 ", "ready"), answers("554 no")
    server = weir(stream=f"""map $upstream_probe_response $ready {{ "220 ready" 1; }}
        upstream app {{ server {good}; server {bad}; }}
        server {{ listen @port; proxy_pass app; upstream_probe smtp test=$ready essential; }}""")
    server.wait_log(f'has passed probe "smtp": {good}')
    server.wait_log(f'{bad} in "app".*test=\\$ready is ""')


def test_a_silent_peer_fails(weir, origin):
    silent = origin.tcp(lambda connection: connection.read_all())
    server = weir(stream=f"""upstream_probe_timeout 100ms;
        server {{ listen @port; proxy_pass {silent}; upstream_probe p send=hello; }}""")
    server.wait_log("timed out after 100 ms")


@pytest.mark.modules("ssl")
def test_a_probe_uses_the_servers_tls(weir, certs, greeter):
    secure, plain = greeter("x", tls=certs.server(certs())), greeter("not TLS at all")
    server = weir(stream=f"""upstream app {{ server {secure}; server {plain}; }}
        server {{ listen @port; proxy_pass app; proxy_ssl on; upstream_probe p essential; }}""")
    server.wait_log(f'has passed probe "p": {secure}')
    server.wait_log(f'{plain} in "app".*SSL')


def test_udp_probes(weir, dnsmasq, scratch):
    good, wrong, down = dnsmasq("65.65.65.65"), dnsmasq("66.66.66.66"), f"127.0.0.1:{scratch.port}"
    question = bytes(DNSRecord.question("app.test").pack())
    server = weir(files={"question": question}, stream=f"""
        map $upstream_probe_response $right {{ ~AAAA 1; }}
        upstream dns {{ server {good}; server {wrong}; server {down}; }}
        server {{ listen @port udp; proxy_pass dns; proxy_responses 1;
                  upstream_probe a udp send=./question test=$right essential; }}""")
    server.wait_log(f'has passed probe "a": {good}')
    server.wait_log(rf'{down} in "dns".*recv\(\) failed \(111')
    server.wait_log(f'{wrong} in "dns".*test=\\$right is ""')
    client = server.udp()
    for _ in range(3):
        client.send(question)
        assert str(DNSRecord.parse(client.recv(512)).a.rdata) == "65.65.65.65"


def test_sticky_route(weir, greeter):
    server = weir(stream=f"""map $proxy_protocol_port $route {{ 1 a; 2 b; }}
        upstream app {{ server {greeter("a")} sid=a; server {greeter("b")} sid=b; sticky route $route; }}
        server {{ listen @port proxy_protocol; proxy_pass app; }}""")
    assert "".join(visit_as(server, port) for port in (2, 2, 1, 1, 2)) == "bbaab"
    assert {visit_as(server, 3) for _ in range(2)} == {"a", "b"}


def test_sticky_learn_outlives_a_reload(weir, greeter):
    server = weir(stream=f"""
        upstream app {{ server {greeter("a")}; server {greeter("b")};
            sticky learn create=$proxy_protocol_port lookup=$proxy_protocol_port zone=s:64k; }}
        server {{ listen @port proxy_protocol; proxy_pass app; }}""")
    assert "".join(visit_as(server, port) for port in (1, 1, 1, 2, 2)) == "aaabb"
    server.reload()
    assert "".join(visit_as(server, port) for port in (2, 2, 1, 1)) == "bbaa"


def test_slow_start(weir, greeter):
    a, b = greeter("a"), greeter("b")
    server = weir(stream=f"""upstream app {{ server {a} slow_start=1h; server {b}; }}
        server {{ listen @port; proxy_pass app; upstream_probe up interval=30ms; }}""")
    wait_until(lambda: visit(server) == "a", "the first peer")
    a.stop()
    server.wait_log("is unhealthy")
    a.start()
    server.wait_log("is healthy again")
    assert [visit(server) for _ in range(20)].count("a") <= 2
