"""The limits on loops, on the master's patience, on clients, and on logs."""

import ctypes
import json
import os
import signal
import socket
import struct

import psutil
import pytest

from harness import wait_until
from harness.clock import StoppedClock

PIDFD_GETFD = 438
REQUEST = b"GET / HTTP/1.0\r\n\r\n"


@pytest.mark.any_engine
@pytest.mark.limit("event loops")
def test_the_number_of_loops(weir):
    assert weir.check(main="worker_processes 256;").ok
    assert 'expected "auto" or 1 to 256' in weir.refuses(main="worker_processes 257;")


def sockets_of(pid):
    """Duplicates of a process's sockets."""
    libc, process = ctypes.CDLL(None), os.pidfd_open(pid)
    numbers = [int(name) for name in os.listdir(f"/proc/{pid}/fd")
               if os.readlink(f"/proc/{pid}/fd/{name}").startswith("socket:")]
    copies = [libc.syscall(PIDFD_GETFD, process, number, 0) for number in numbers]
    os.close(process)
    if -1 in copies:
        pytest.skip("cannot borrow another process's descriptors")
    return [socket.socket(fileno=copy) for copy in copies]


@pytest.mark.any_engine
@pytest.mark.limit("time for the worker to take a reload")
def test_a_worker_that_does_not_take_a_reload_is_replaced(weir, says):
    """The kernel keeps this time, on the master's end of the channel, so the test reads it there and shortens it."""
    server = weir(says("old"))
    server.allow("has not answered for 60 seconds|exited on signal 9")
    stuck = server.worker
    stuck.suspend()
    for borrowed in sockets_of(server.pid):
        with borrowed:
            if borrowed.family == socket.AF_UNIX:
                assert struct.unpack("ll", borrowed.getsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, 16)) == (60, 0)
                borrowed.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, struct.pack("ll", 0, 10000))
    wait_until(lambda: stuck.status() == psutil.STATUS_STOPPED, "the worker to stop")
    assert not server.try_reload(says("new")).ok
    assert f"worker process {stuck.pid} has not answered" in server.log
    assert server.get().text == "old" and server.worker != stuck


@pytest.mark.any_engine
@pytest.mark.limit("time for the worker to end after `stop`")
def test_a_worker_that_does_not_stop_is_killed(weir, says):
    server = weir.prepare(says("a"))
    server.allow("exited on signal 9")
    clock = StoppedClock(server)
    stuck = server.worker
    stuck.suspend()
    wait_until(lambda: stuck.status() == psutil.STATUS_STOPPED, "the worker to stop")

    def wake_master(count):
        server.signal(signal.SIGUSR1)
        server.wait_log("reopening logs", count=count)

    server.signal(signal.SIGTERM)
    server.wait_log("exiting")
    clock.advance(4)
    wake_master(1)
    assert stuck.status() == psutil.STATUS_STOPPED
    clock.advance(1)
    server.wait_log(f"worker process {stuck.pid} exited on signal 9")
    assert server.wait_exit() == 0


@pytest.mark.limit("clients of each loop")
def test_a_crowd_of_silent_clients_is_held_to_worker_connections(weir, says):
    server = weir(says("a", "@port backlog=1024"), log_level="warn")
    crowd = [server.connect() for _ in range(700)]
    assert crowd[-1].get("/").text == "a"
    assert all(connection.closed() for connection in crowd[:700 - 512])
    assert all(connection.silent() for connection in crowd[700 - 512:])
    server.wait_log("512 worker_connections are not enough, reusing connections")


@pytest.mark.limit("PROXY protocol header")
def test_the_longest_proxy_protocol_headers(weir, says):
    server = weir(says("[$proxy_protocol_tlv_alpn]", "@port proxy_protocol"))
    assert server.raw(b"PROXY UNKNOWN ".ljust(105, b"x") + b"\r\n" + REQUEST).text == "[]"
    too_long = server.connect()
    too_long.send(b"PROXY UNKNOWN ".ljust(106, b"x") + b"\r")
    assert too_long.closed()

    padding = 65535 - 12 - 3 - 5
    body = bytes(12) + struct.pack(">BH", 4, padding) + bytes(padding) + b"\x01\x00\x02h2"
    assert server.raw(b"\r\n\r\n\0\r\nQUIT\n\x21\x11\xff\xff" + body + REQUEST).text == "[h2]"


@pytest.mark.any_engine
@pytest.mark.limit("error log line")
def test_a_long_line_is_cut(weir):
    server = weir("server { listen @port; error_log logs/error.log; error_log logs/json.log format=json; }")
    server.get("/missing?" + '"' * 6000)
    line = server.wait_log("missing")
    assert len(line) < 2048 and line.endswith("...")
    line = server.wait_log("missing", "logs/json.log")
    record = json.loads(line)
    assert len(line) < 8192 and len(record["request"]) == 1024 and record["truncated"] == 1


@pytest.mark.any_engine
@pytest.mark.limit("error log line")
def test_a_long_message_is_marked_and_keeps_its_cause(weir):
    server = weir("server { listen @port; root /" + "x/" * 1000 + "; }")
    server.get("/a")
    assert "... (2: No such file or directory), client: 127.0.0.1" in server.wait_log(r"\[error\]")


@pytest.mark.any_engine
@pytest.mark.limit("a `memory:` error log")
def test_the_size_of_a_log_in_memory(weir):
    assert weir.check("error_log memory:64;").ok
    for size in "63", "1025m":
        assert "expected 64 to 1024m" in weir.refuses(f"error_log memory:{size};")


@pytest.mark.any_engine
@pytest.mark.limit("syslog message")
def test_a_long_syslog_message_is_cut(weir, origin):
    collector = origin.udp(lambda datagram: None)
    server = weir(f"server {{ listen @port; access_log syslog:server={collector}; return 204; }}")
    server.get("/" + "x" * 7000)
    datagram, = wait_until(lambda: collector.datagrams, "a message")
    assert len(datagram) == 4096 and datagram.endswith(b"xxx")


@pytest.mark.any_engine
@pytest.mark.limit("an access log's buffer")
def test_an_access_log_buffer_is_written_when_full(weir):
    assert weir.check("access_log a.log combined buffer=1024m;").ok
    assert 'invalid parameter "buffer=1025m"' in weir.refuses("access_log a.log combined buffer=1025m;")
    server = weir("log_format f $uri; server { listen @port; access_log a.log f buffer=1k; return 204; }")
    paths = ["/" + letter * 400 for letter in "abc"]
    for path in paths:
        server.get(path)
    assert server.wait_lines("a.log", 2) == paths[:2]


@pytest.mark.any_engine
@pytest.mark.limit("log files that `open_log_file_cache`")
def test_only_the_latest_named_logs_stay_open(weir):
    server = weir("""open_log_file_cache max=4 inactive=1h valid=1h;
                     server { listen @port; root @dir; access_log named/$args; return 204; }""", files={"named/": ""})
    connection = server.connect()
    for number in range(100):
        connection.get(f"/?{number}")
    server.wait_lines("named/99")
    kept = {os.path.basename(file.path) for file in server.worker.open_files() if "/named/" in file.path}
    assert kept == {"96", "97", "98", "99"}


def statuses(connection, keys):
    """Asks once for each key, in pipelined batches."""
    found = []
    for start in range(0, len(keys), 200):
        batch = keys[start:start + 200]
        connection.send("".join(f"GET /?{key} HTTP/1.1\r\nHost: h\r\n\r\n" for key in batch))
        found += [connection.response().status for _ in batch]
    return found


@pytest.mark.any_engine
@pytest.mark.limit("keys in a `limit_conn` or `limit_req` zone")
def test_how_many_addresses_a_zone_holds(weir):
    """A quarter of a megabyte, and keys as long as $binary_remote_addr."""
    server = weir("""limit_req_zone $args zone=z:256k rate=1r/m; access_log off; keepalive_requests 100000;
                     server { listen @port; limit_req zone=z; try_files /none =204; }""", log_level="crit")
    connection, keys = server.connect(), [f"{number:04}" for number in range(4500)]
    assert set(statuses(connection, keys[:13000 // 4])) == {204}
    assert statuses(connection, keys[:1]) == [503]
    assert set(statuses(connection, keys[13000 // 4:])) == {204}
    assert statuses(connection, keys[:2]) == [503, 204]


@pytest.mark.any_engine
@pytest.mark.limit("zones that one `status_zone` variable names", "a status zone's name")
def test_the_bounds_of_a_status_zone(weir):
    assert weir.check(f"server {{ listen @port; status_zone $host zone={'n' * 255}:10000; }}").ok
    assert "from 1 to 10000" in weir.refuses("server { listen @port; status_zone $host zone=n:10001; }")
    assert "from 1 to 255 bytes" in weir.refuses(f"server {{ listen @port; status_zone {'n' * 256}; }}")


@pytest.mark.any_engine
@pytest.mark.limit("blocking work")
def test_work_that_finds_the_queue_full_fails(weir):
    """Opening a pipe that has no writer holds the pool's only thread."""
    server = weir("""server { listen @port; auth_basic realm; auth_basic_user_file @dir/$args; try_files /none =204; }
                  """, main="thread_pool default threads=1 max_queue=2;", files={"users": "a:{PLAIN}b\n"})
    os.mkfifo(server.dir / "pipe")
    credentials = {"Authorization": "Basic YTpi"}
    blocked = server.connect()
    blocked.send_request("GET", "/?pipe", headers=credentials)
    with open(server.dir / "pipe", "w") as pipe:
        waiting = [server.connect() for _ in range(5)]
        for connection in waiting:
            connection.send_request("GET", "/?users", headers=credentials)
        wait_until(lambda: sum(not connection.silent() for connection in waiting) == 3, "three refusals")
        pipe.write("a:{PLAIN}b\n")
    assert blocked.response().status == 204
    assert sorted(connection.response().status for connection in waiting) == [204, 204, 503, 503, 503]
