"""The limits of docs/limits.md that the other stream tests do not reach."""
import socket
import threading

import pytest

from harness import TIMEOUT, wait_until
from harness.clock import StoppedClock
from harness.dns import NameServer


@pytest.mark.any_engine
@pytest.mark.limit("a PROXY header")
def test_the_largest_version_2_header(weir, echo):
    server = weir(stream=f"server {{ listen @port proxy_protocol; proxy_pass {echo}; }}")
    header = b"\r\n\r\n\0\r\nQUIT\n\x21\x11\xff\xff" + bytes(0xffff)
    assert server.connect().send(header + b"after").read(5) == b"after"


@pytest.mark.any_engine
@pytest.mark.limit("a server name in a hello")
def test_a_name_over_255_bytes_counts_as_none(weir):
    def counted(width, data):
        return len(data).to_bytes(width, "big") + data

    def seen(name):
        extension = b"\0\0" + counted(2, counted(2, b"\0" + counted(2, name)))
        message = b"\1" + counted(3, b"\3\3" + bytes(33) + counted(2, b"\x13\x01") + b"\1\0" + counted(2, extension))
        return server.connect().send(b"\x16\3\1" + counted(2, message)).read_all()

    server = weir(stream="server { listen @port; ssl_preread on; return $ssl_preread_server_name; }")
    assert (seen(b"a" * 255), seen(b"a" * 256)) == (b"a" * 255, b"")


@pytest.mark.limit("waiting for a peer to take")
@pytest.mark.parametrize("chatter, quarters", [(b"", 2), (b"x", 20)], ids=["silent", "talking"])
def test_an_ended_session_does_not_wait_for_ever(weir, greeter, chatter, quarters):
    server = weir.prepare(stream=f"""server {{ listen @port; proxy_pass {greeter(bytes(12_000))}; }}
                                     server {{ listen @port2; return tick; }}""")
    clock = StoppedClock(server, main="worker_processes 1;")
    client = server.connect(receive_buffer=1024)
    server.wait_log("upstream disconnected")

    def is_held():
        assert server.connect(server.port2).read_all() == b"tick"
        return any(held.raddr == client.socket.getsockname() for held in server.worker.connections("tcp4"))

    for _ in range(quarters):
        client.send(chatter)
        assert is_held() and is_held()
        clock.advance(0.25)
    wait_until(lambda: not is_held(), "the socket to be closed")
    assert client.read_all() == bytes(12_000)


@pytest.mark.limit("datagrams waiting for a backend")
@pytest.mark.parametrize("size, sent, kept", [(10, 100, 64), (20_000, 5, 3)])
def test_datagrams_beyond_the_queue_are_dropped(weir, origin, size, sent, kept):
    backend, answered = origin.udp(lambda datagram: datagram if datagram == b"last" else None), threading.Event()
    names = NameServer(origin, "app.test. 60 A 127.0.0.1")
    names.tamper = lambda query, reply: answered.wait(TIMEOUT) and None
    server = weir(main="worker_processes 1;", stream=f"""resolver {names} ipv6=off;
        map $remote_addr $host {{ 127.0.0.1 app.test; default 127.0.0.1; }}
        server {{ listen @port udp; proxy_pass $host:{backend.port}; }}""")
    client, datagrams = server.udp(), [bytes([number]) * size for number in range(sent)]
    for datagram in datagrams:
        client.send(datagram)
    with socket.socket(type=socket.SOCK_DGRAM) as behind:
        behind.bind(("127.0.0.2", 0))
        behind.sendto(b"behind", ("127.0.0.1", server.port))
    wait_until(lambda: backend.datagrams, "weir to have read them all")
    answered.set()
    server.wait_log("udp proxy .* connected", count=2)
    client.send(b"last")
    assert client.recv(9) == b"last"
    assert backend.datagrams[1:-1] == datagrams[:kept]


@pytest.mark.any_engine
@pytest.mark.limit("`pass` steps")
def test_a_connection_is_passed_ten_times_at_most(weir):
    steps = "".join(f"server {{ listen @port{step}; pass @port{step + 1}; }}" for step in range(2, 13))
    server = weir(stream=f"""log_format f $status; access_log logs/access.log f; {steps}
                             server {{ listen @port13; return arrived; }}""")
    assert server.connect(server.port3).read_all() == b"arrived"
    assert server.connect(server.port2).closed()
    assert server.wait_lines("logs/access.log", 2) == ["200", "500"]


@pytest.mark.any_engine
@pytest.mark.limit("a stream probe's response")
def test_a_probe_judges_an_endless_response_by_its_start(weir, origin):
    def marks(end):
        def handler(connection):
            connection.send(b"." * (end - 4) + b"mark")
            for _ in range(256):
                connection.send(b"." * (1 << 20))
        return origin.tcp(handler)

    within, beyond = marks(256 << 10), marks((256 << 10) + 1)
    server = weir(stream=f"""map $upstream_probe_response $marked {{ ~mark 1; }}
        upstream app {{ server {within}; server {beyond}; }}
        server {{ listen @port; proxy_pass app; upstream_probe p test=$marked essential; }}""")
    server.wait_log(f'has passed probe "p": {within}')
    server.wait_log(f'{beyond} in "app".*test=\\$marked is ""')
