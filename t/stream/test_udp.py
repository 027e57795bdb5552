"""UDP sessions: who shares one, when it ends, and how many there can be."""
import socket

import pytest
from dnslib import DNSRecord

from harness import TIMEOUT, wait_until

LOG = "log_format f '$status $protocol $bytes_received $bytes_sent'; access_log logs/access.log f;"


def relay(backend, settings=""):
    return f"server {{ listen @port udp; proxy_pass {backend}; {settings} }}"


def ask(client, data):
    client.send(data)
    return client.recv(65536)


@pytest.fixture
def mirror(origin):
    return origin.udp(lambda datagram: datagram)


def test_dnsmasq(weir, dnsmasq):
    server = weir(stream=f"""
        upstream dns {{ server {dnsmasq("192.0.2.1")}; server {dnsmasq("192.0.2.2")}; }}
        server {{ listen @port udp; listen @port; proxy_pass dns; proxy_responses 1; }}""")
    question = DNSRecord.question("app.test")
    client = server.udp()
    answers = [str(DNSRecord.parse(ask(client, question.pack())).a.rdata) for _ in range(4)]
    assert answers == ["192.0.2.1", "192.0.2.2"] * 2
    over_tcp = question.send("127.0.0.1", server.port, tcp=True, timeout=TIMEOUT)
    assert str(DNSRecord.parse(over_tcp).a.rdata) == "192.0.2.1"


@pytest.mark.threads
def test_each_client_has_a_session_that_survives_reloads(weir, origin, mirror):
    server = weir(stream=relay(mirror), main="worker_processes 2;")
    clients = [server.udp() for _ in range(6)]
    for client in clients:
        assert ask(client, b"x" * 60_000) == b"x" * 60_000
    server.reload(stream=relay(origin.udp(lambda datagram: b"new")))
    assert [ask(client, b"again") for client in clients] == [b"again"] * 6
    assert mirror.peers[:6] == mirror.peers[6:] and len(set(mirror.peers)) == 6
    assert ask(server.udp(), b"x") == b"new"


@pytest.mark.modules("access_log")
def test_proxy_requests_and_responses_end_a_session(weir, mirror):
    server = weir(stream=LOG + relay(mirror, "proxy_requests 2; proxy_responses 1;"))
    client = server.udp()
    for data in b"a", b"bb", b"ccc", b"dddd":
        assert ask(client, data) == data
    assert server.wait_lines("logs/access.log", 2) == ["200 UDP 3 3", "200 UDP 7 7"]


@pytest.mark.modules("access_log")
@pytest.mark.parametrize("settings, status", [("", 200), ("proxy_responses 1;", 502)])
@pytest.mark.limit("silence in a session")
def test_a_silent_session_expires(weir, origin, settings, status):
    server = weir(stream=LOG + relay(origin.udp(lambda datagram: None), "proxy_timeout 100ms;" + settings))
    server.udp().send(b"abc")
    assert server.wait_lines("logs/access.log", 1) == [f"{status} UDP 3 0"]


def test_a_peer_that_refuses_is_left_out(weir, scratch, mirror):
    server = weir(stream=f"upstream app {{ server 127.0.0.1:{scratch.port}; server {mirror}; }}"
                         + relay("app", "proxy_responses 1;"))
    client = server.udp()
    client.send(b"lost")
    server.wait_log(r"recv\(\) failed \(111: .*udp client: 127.0.0.1")
    assert [ask(client, b"x") for _ in range(3)] == [b"x"] * 3


@pytest.mark.limit("TCP and UDP sessions")
def test_sessions_are_bounded_by_worker_connections(weir, mirror):
    server = weir(stream=relay(mirror), events="worker_connections 4;", main="worker_processes 1;")
    server.allow("worker_connections are not enough")
    clients = [server.udp() for _ in range(8)]
    for client in clients:
        client.send(b"first")
    server.wait_log("4 worker_connections are not enough")
    assert clients[0].recv(9) == b"first" and ask(clients[0], b"last") == b"last"
    assert len(set(mirror.peers)) == 4


@pytest.mark.modules("access_log")
def test_sessions_end_when_their_address_is_removed(weir, mirror):
    server = weir(stream=LOG + relay(mirror))
    assert ask(server.udp(), b"a") == b"a"
    server.reload(stream="server { listen @port2; return moved; }")
    assert server.wait_lines("logs/access.log", 1) == ["200 UDP 1 1"]


def test_datagrams_wait_for_the_backends_name(weir, origin, mirror):
    held = []

    def answer(datagram):
        query = DNSRecord.parse(datagram)
        wait_until(lambda: held, "the client's datagrams")
        return bytes(query.replyZone("app.test. 60 A 127.0.0.1").pack())

    server = weir(stream=f"resolver {origin.udp(answer)} ipv6=off; map 0 $host {{ default app.test; }}"
                         + relay(f"$host:{mirror.port}", "proxy_responses 1; proxy_requests 3;"))
    client = server.udp()
    for data in b"1", b"2", b"3":
        client.send(data)
    held.append(True)
    assert [client.recv(9) for _ in range(3)] == [b"1", b"2", b"3"]
    assert len(set(mirror.peers)) == 1


def test_the_proxy_header_leads_the_first_datagram(weir, mirror):
    server = weir(stream=relay(mirror, "proxy_protocol v2; proxy_requests 2; proxy_responses 1;"))
    client = server.udp()
    ports = client.getsockname()[1].to_bytes(2, "big") + server.port.to_bytes(2, "big")
    assert ask(client, b"a") == b"\r\n\r\n\0\r\nQUIT\n\x21\x12\0\x0c" + b"\x7f\0\0\1" * 2 + ports + b"a"
    assert ask(client, b"b") == b"b"


@pytest.mark.modules("access")
def test_a_wildcard_address_answers_from_the_one_that_was_asked(weir):
    server = weir(stream="server { listen 0.0.0.0:@port udp; allow 127.0.0.0/8; deny all; return $server_addr; }")
    for host in "127.0.0.1", "127.0.0.2":
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as client:
            client.settimeout(TIMEOUT)
            client.connect((host, server.port))
            assert ask(client, b"x") == host.encode()


def test_unix_datagrams_on_both_sides(weir, scratch):
    server = weir(stream="""
        server { listen unix:@dir/front udp; proxy_pass unix:@dir/back; proxy_responses 1; }
        server { listen unix:@dir/back udp; return $protocol; }""")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as client:
        client.bind("")
        client.settimeout(TIMEOUT)
        client.connect(str(server.dir / "front"))
        assert ask(client, b"x") == b"UDP"
