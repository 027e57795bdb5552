"""Relaying TCP: whole data, half-close, back-pressure, rates, retries and reloads."""
import hashlib
import os
import socket
import threading

import pytest

from harness import TIMEOUT, wait_until

LOG = ("log_format f '$status $protocol $bytes_received $bytes_sent $upstream_bytes_sent $upstream_bytes_received';"
       "access_log logs/access.log f;")


def relay(backend, settings=""):
    return f"server {{ listen @port; proxy_pass {backend}; {settings} }}"


def in_background(work):
    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    return thread


def pipes_of(server):
    folder = f"/proc/{server.worker.pid}/fd"
    return sum(os.readlink(entry.path).startswith("pipe:") for entry in os.scandir(folder))


def fill(connection, most=256 << 20):
    """Sends until the way is full and stays so. Returns what was sent."""
    block, sent = bytes(range(256)) * 1024, 0
    connection.socket.settimeout(0.3)
    with pytest.raises(socket.timeout):
        while sent < most:
            sent += connection.socket.send(block[sent % 256:])
    connection.socket.settimeout(TIMEOUT)
    return (block * (sent // len(block) + 1))[:sent]


def test_redis(weir, redis):
    server = weir(stream=relay(redis()))
    value = os.urandom(3 << 20)
    with server.connect() as writer, server.connect() as reader:
        writer.send(b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$%d\r\n%s\r\n" % (len(value), value))
        assert writer.read_line() == "+OK"
        assert reader.send("GET k\r\n" + "INCR n\r\n" * 100).read_line() == f"${len(value)}"
        assert reader.read(len(value) + 2) == value + b"\r\n"
        assert [reader.read_line() for _ in range(100)] == [f":{n + 1}" for n in range(100)]


@pytest.mark.modules("access_log")
def test_bulk_in_both_directions_then_small_messages(weir, echo):
    server = weir(stream=LOG + relay(echo))
    data = os.urandom(8 << 20)
    with server.connect() as client:
        sender = in_background(lambda: client.send(data))
        assert client.read(len(data)) == data
        sender.join()
        for _ in range(20):
            assert client.send("ping").read(4) == b"ping"
    assert server.wait_lines("logs/access.log", 1) == ["200 TCP" + f" {len(data) + 80}" * 4]


def test_idle_sessions_hold_no_pipes(weir, echo):
    server = weir(stream=relay(echo))
    before, data = pipes_of(server), bytes(300_000)
    clients = [server.connect() for _ in range(24)]
    for client in clients:
        assert client.send(data).read(len(data)) == data
    assert 0 < pipes_of(server) - before <= 8


def test_unix_sockets(weir, scratch, greeter):
    backend = greeter("hello", unix=scratch.dir / "back")
    server = weir(stream=f"server {{ listen unix:@dir/front; proxy_pass {backend}; }}")
    assert server.connect(str(server.dir / "front")).read_all() == b"hello"


def test_the_answer_follows_a_half_close(weir, origin):
    backend = origin.tcp(lambda connection: connection.send(connection.read_all()[::-1]))
    server = weir(stream=relay(backend, "proxy_half_close on;"))
    for data in b"", b"abc", os.urandom(4 << 20):
        with server.connect() as client:
            client.send(data).half_close()
            assert client.read_all() == data[::-1]


def test_a_client_sends_on_after_the_backend_has_half_closed(weir, origin):
    got = []

    def handler(connection):
        connection.send("bye").half_close()
        got.append(connection.read_all())

    server = weir(stream=relay(origin.tcp(handler), "proxy_half_close on;"))
    with server.connect() as client:
        assert client.read_all() == b"bye"
        client.send("more" * 100_000)
    assert wait_until(lambda: got, "the backend") == [b"more" * 100_000]


def test_without_half_close_all_that_was_sent_arrives_and_the_session_ends(weir, origin):
    got, data = [], os.urandom(4 << 20)
    server = weir(stream=relay(origin.tcp(lambda connection: got.append(connection.read_all()))))
    with server.connect() as client:
        client.send(data).half_close()
        assert client.read_all() == b""
    assert wait_until(lambda: got, "the backend") == [data]


@pytest.mark.modules("access_log")
def test_a_client_that_speaks_late_still_gets_the_last_bytes(weir, greeter):
    data = os.urandom(12_000)
    server = weir(stream=LOG + relay(greeter(data)))
    with server.connect(receive_buffer=1024) as client:
        server.wait_lines("logs/access.log", 1)
        assert client.send("late").read_all() == data


@pytest.mark.no_sanitizer
@pytest.mark.limit("bytes waiting for one side")
def test_a_backend_that_stops_reading_slows_the_client(weir, origin):
    go = threading.Event()

    def handler(connection):
        go.wait(TIMEOUT)
        connection.send(hashlib.sha1(connection.read_all()).digest())

    server = weir(stream=relay(origin.tcp(handler), "proxy_half_close on;"))
    before = server.worker.memory_full_info().uss
    with server.connect() as client:
        sent = fill(client)
        assert server.worker.memory_full_info().uss - before < 3 << 20
        go.set()
        client.half_close()
        assert client.read_all() == hashlib.sha1(sent).digest()


@pytest.mark.limit("bytes waiting for one side", "silence in a session")
def test_a_client_that_never_reads_times_out(weir, echo):
    server = weir(stream=relay(echo, "proxy_timeout 700ms;"))
    with server.connect() as client:
        try:
            client.send(bytes(128 << 20))
        except ConnectionError:
            pass
        server.wait_log("connection timed out")


def test_a_reset_ends_the_other_side(weir, echo):
    server = weir(stream=relay(echo, "proxy_half_close on;"))
    client = server.connect()
    assert client.send("a").read(1) == b"a"
    client.reset()
    wait_until(lambda: not echo.open_connections, "the backend's connection to close")


@pytest.mark.parametrize("direction", ["upload", "download"])
def test_a_rate_lets_a_seconds_worth_through_at_a_time(weir, echo, direction):
    server = weir(stream=relay(echo, f"proxy_{direction}_rate 4; proxy_timeout 900ms;"))
    with server.connect() as client:
        assert client.send("abcdef").read(6) == b"abcdef"
    assert server.wait_log("client disconnected").endswith("client:6/6, bytes from/to upstream:6/6")


@pytest.mark.modules("access_log")
def test_the_next_peer_gets_what_the_client_has_sent(weir, origin, echo):
    down = origin.down()
    server = weir(stream=f"""
        log_format f '$status $upstream_addr'; access_log logs/access.log f;
        upstream app {{ server {down} max_fails=0; server {echo} backup; }}
        server {{ listen @port; proxy_pass app; }}
        server {{ listen @port2; proxy_pass app; proxy_next_upstream off; }}
        server {{ listen @port3; proxy_pass app; proxy_next_upstream_tries 1; }}""")
    with server.connect() as client:
        assert client.send("early").read(5) == b"early"
    server.wait_lines("logs/access.log", 1)
    assert server.connect(server.port2).closed() and server.connect(server.port3).closed()
    assert server.wait_lines("logs/access.log", 3) == [f"200 {down}, {echo}", f"502 {down}", f"502 {down}"]
    server.wait_log(rf'connect\(\) failed \(111: .*while connecting to upstream, client: 127.0.0.1.*"{down}"')


@pytest.mark.modules("stream_set")
def test_a_target_with_variables(weir, greeter):
    server = weir(stream=f"""
        upstream app {{ server {greeter("group")}; }}
        server {{ listen @port; set $to app; proxy_pass $to; }}
        server {{ listen @port2; set $to {greeter("address")}; proxy_pass $to; }}
        server {{ listen @port3; set $to 127.0.0.1:x; proxy_pass $to; }}""")
    assert [server.connect(port).read_all() for port in (server.port, server.port2, server.port3)] == \
        [b"group", b"address", b""]
    server.wait_log('invalid port in upstream "127.0.0.1:x"')


@pytest.mark.threads
def test_sessions_survive_reloads(weir, echo, greeter):
    server = weir(stream=relay(echo), main="worker_processes 2;")
    clients = [server.connect() for _ in range(4)]
    assert all(client.send("a").read(1) == b"a" for client in clients)
    server.reload(stream=relay(greeter("new")))
    assert server.connect().read_all() == b"new"
    server.reload(stream="server { listen @port2; return moved; }")
    assert all(client.send("b").read(1) == b"b" for client in clients)


def test_worker_shutdown_timeout_ends_old_sessions(weir, echo):
    server = weir(stream=relay(echo), main="worker_shutdown_timeout 50ms;")
    client = server.connect()
    assert client.send("a").read(1) == b"a"
    server.reload()
    assert client.closed()
