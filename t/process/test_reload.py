"""Reloading in place."""

import os
import pwd
import socket
import subprocess
from signal import SIGCONT, SIGHUP, SIGSTOP, SIGWINCH

import psutil
import pytest

from harness import wait_until

TWO_LOOPS = "worker_processes 2;"


@pytest.mark.threads
def test_idle_connections_see_the_new_configuration(weir, says):
    server = weir(says("old"), main=TWO_LOOPS)
    worker = server.worker
    connections = [server.connect() for _ in range(50)]
    assert {connection.get("/").text for connection in connections} == {"old"}
    server.reload(says("new"))
    assert {connection.get("/").text for connection in connections} == {"new"}
    assert server.workers == [worker]


@pytest.mark.threads
def test_reloads_under_load_fail_no_request(weir, says, traffic):
    def site(number):
        return "keepalive_requests 1000000;" + says(number)

    server = weir(site(0), main=TWO_LOOPS)
    with traffic(server.port, kept=3, fresh=1) as clients:
        for number in range(1, 21):
            server.reload(site(number))
            wait_until(lambda: clients.has_seen(str(number)), "the new answer")


def test_reloads_leave_no_descriptors_behind(weir, says):
    server = weir(says("a"))
    processes = [psutil.Process(server.pid), server.worker]
    before = [process.num_fds() for process in processes]
    for number in range(3):
        server.reload(f"access_log logs/{number}.log;" + says("a") + says("b", "@port2"))
        assert not server.try_reload(says("c", "@port3") + "error_log missing/x;").ok
    server.reload(says("a"))
    wait_until(lambda: [process.num_fds() for process in processes] == before, "the descriptors to be closed")


def test_a_request_finishes_on_the_configuration_that_it_began_with(weir, held):
    server = weir(held.site("old", "add_header X-From old;"))
    busy = held.begin(server)
    server.configure(held.site("new", "add_header X-From new;"))
    server.signal(SIGHUP)
    server.wait_log("configuration 2 is in force")
    held.release()
    assert busy.response().headers["X-From"] == "old"
    assert busy.get("/").headers["X-From"] == "new"


@pytest.mark.any_engine
@pytest.mark.parametrize("edit, complaint", [
    ("retrun 200;", 'unknown directive "retrun"'),
    ("server {", "unexpected end of file"),
    ('server { return 200 "open; }', "weir.conf:"),
    ("include missing.conf;", "missing.conf"),
])
def test_a_failed_reload_says_why_and_changes_nothing(weir, says, edit, complaint):
    server = weir(says("old"))
    kept = server.connect()
    result = server.try_reload(edit)
    assert result.returncode == 1 and complaint in result.stderr and "reload failed" in result.stderr
    assert complaint in server.log
    assert kept.get("/").text == "old"


@pytest.mark.any_engine
def test_a_port_in_use_fails_the_reload(weir, says, origin, refused):
    server = weir(says("old"))
    result = server.try_reload(says("new") + says("b", "@port2") + says("c", "unix:@dir/s.sock") + says("d", origin()))
    assert not result.ok and "failed (98: Address already in use)" in result.stderr
    assert server.get().text == "old"
    assert refused(server.port2) and not (server.dir / "s.sock").exists()


@pytest.mark.root
@pytest.mark.any_engine
def test_a_stranger_cannot_reload(weir, says):
    server = weir(says("old"))
    server.configure(says("new"))
    with open(server.binary, "rb") as binary:
        command = [f"/proc/self/fd/{binary.fileno()}", *server.command("-s", "reload")[1:]]
        result = subprocess.run(command, user=pwd.getpwnam("nobody").pw_uid, pass_fds=[binary.fileno()],
                                capture_output=True, text=True, env={"ASAN_OPTIONS": "detect_leaks=0"})
    assert result.returncode == 1 and "Operation not permitted" in result.stderr
    assert server.get().text == "old"


@pytest.mark.root
@pytest.mark.any_engine
def test_the_worker_needs_no_access_to_the_files(weir, says):
    server = weir(says("old"))
    server.write("private/site.conf", "access_log private/access.log;" + says("new"))
    os.chmod(server.dir / "private", 0o700)
    server.reload("include private/*.conf;")
    assert server.get().text == "new"
    server.wait_lines("private/access.log")


def test_only_the_clients_of_a_removed_address_are_closed(weir, held, says, refused):
    server = weir(held.site("a") + says("b", "@port2") + says("c", "unix:@dir/s.sock"))
    going, staying = server.connect(), server.connect(server.port2)
    going.get("/"), staying.get("/")
    busy = held.begin(server)
    server.reload(says("b", "@port2") + says("d", "@port3"))
    assert going.closed()
    wait_until(lambda: refused(server.port), "the port to close")
    assert not (server.dir / "s.sock").exists()
    assert staying.get("/").text == "b" and server.get(port=server.port3).text == "d"
    held.release()
    assert busy.response().text == "released"
    assert busy.closed()


def test_clients_of_an_address_that_changes_kind_are_closed(weir, says):
    server = weir(says("plain"))
    kept = server.connect()
    kept.get("/")
    server.reload(says("proxied", "@port proxy_protocol"))
    assert kept.closed()
    assert server.raw("PROXY UNKNOWN\r\nGET / HTTP/1.0\r\n\r\n").text == "proxied"


@pytest.mark.threads
def test_reuseport_can_be_turned_on_and_off(weir, says):
    server = weir(says("one"), main=TWO_LOOPS)
    kept = server.connect()
    kept.get("/")
    for text, listen in (("two", "@port reuseport"), ("three", "@port backlog=77")):
        server.reload(says(text, listen))
        assert kept.get("/").text == text
    with socket.socket() as intruder, pytest.raises(OSError):
        intruder.bind(("127.0.0.1", server.port))


@pytest.mark.threads
def test_a_changed_loop_count_starts_a_new_worker(weir, held):
    server = weir(held.site("old"))
    old = server.worker
    busy = held.begin(server)
    server.reload(held.site("new"), main=TWO_LOOPS)
    assert {server.get().text for _ in range(5)} == {"new"}
    assert len(server.workers) == 2
    held.release()
    assert busy.response().text == "released"
    busy.close()
    assert server.worker != old


@pytest.mark.any_engine
def test_a_new_worker_that_fails_leaves_the_old_one(weir, says):
    server = weir(says("old"))
    old = server.worker
    result = server.try_reload(says("new"), main="working_directory missing;")
    assert not result.ok and "working_directory" in result.stderr
    assert server.get().text == "old" and server.workers == [old]


@pytest.mark.limit("time for work on a replaced")
def test_shutdown_timeout_ends_only_old_work(weir, held):
    server = weir(held.site("a"), main="worker_shutdown_timeout 20ms;")
    idle = server.connect()
    idle.get("/")
    busy = held.begin(server)
    server.reload()
    assert busy.closed()
    assert idle.get("/").text == "a"


@pytest.mark.parametrize("loops", [(1, 1, 1), (1, 2, 3)], ids=["cycles", "workers"])
@pytest.mark.limit("replaced configurations")
def test_max_draining_cycles_ends_the_oldest(weir, held, loops):
    first, second, third = (f"max_draining_cycles 1; worker_processes {count};" for count in loops)
    server = weir(held.site("a"), main=first)
    oldest = held.begin(server)
    server.reload(main=second)
    newer = held.begin(server)
    assert oldest.silent()
    server.reload(main=third)
    assert oldest.closed()
    held.release()
    assert newer.response().text == "released"


@pytest.mark.any_engine
def test_the_pid_file_moves(weir, says):
    server = weir(says("a"))
    master = server.pid
    server.configure(main="pid logs/moved.pid;")
    server.signal(SIGHUP)
    server.wait_log("configuration 2 is in force")
    assert server.read("logs/moved.pid") == f"{master}\n" and server.pid is None
    assert server.run("-s", "stop").ok
    assert server.wait_exit() == 0


@pytest.mark.threads
def test_a_new_worker_finds_clients_already_waiting(weir, says):
    """Its first loop passes connections to loops that have only just started."""
    server = weir(says("a"), main="worker_processes 16; daemon on;")
    for _ in range(3):
        server.signal(SIGWINCH)
        wait_until(lambda: not server.workers, "the worker to end")
        waiting = [server.connect() for _ in range(32)]
        server.reload()
        assert {connection.get("/").text for connection in waiting} == {"a"}


@pytest.mark.any_engine
def test_the_end_of_an_old_configuration_is_logged(weir, held):
    server = weir(held.site("a"))
    connection = held.begin(server)
    server.reload(held.site("b"))
    server.reload(held.site("c"))
    server.wait_log("configuration 2 has finished its work")
    assert "configuration 1 has finished" not in server.log
    held.release()
    assert connection.response().text == "released"
    server.wait_log("configuration 1 has finished its work")


@pytest.mark.any_engine
def test_a_busy_master_does_not_hold_up_the_worker(weir, held):
    """The worker reports each configuration that ends, and these reports are more than its channel holds."""
    server, count = weir(held.site("a")), 110
    connections = []
    for generation in range(2, count + 2):
        connections.append(held.begin(server))
        server.signal(SIGHUP)
        server.wait_log(f"configuration {generation} is in force")
    server.signal(SIGSTOP)
    try:
        held.release()
        server.wait_log("has finished its work", count=count)
    finally:
        server.signal(SIGCONT)
    assert {connection.response().text for connection in connections} == {"released"}
    server.reload()


@pytest.mark.any_engine
def test_another_name_for_the_pid_file_keeps_it(weir, says):
    server = weir(says("a"))
    master = server.pid
    (server.dir / "run").symlink_to("logs")
    server.reload(main="pid run/weir.pid;")
    assert server.pid == master
