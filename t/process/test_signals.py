"""Starting, stopping, crashing and upgrading."""

import os
import pwd
import re
import shutil
import socket
import time
from pathlib import Path
from signal import SIGHUP, SIGINT, SIGKILL, SIGQUIT, SIGTERM, SIGUSR2, SIGWINCH

import psutil
import pytest

from harness import WEIR, hangs, run, wait_until

TWO_LOOPS = "worker_processes 2;"


def new_worker(server, old):
    return wait_until(lambda: next((worker for worker in server.workers if worker != old), None), "a new worker")


@pytest.mark.threads
def test_quit_finishes_requests_and_closes_the_rest(weir, held, refused):
    server = weir(held.site("a"), main=TWO_LOOPS)
    idle = server.connect()
    idle.get("/")
    busy = held.begin(server)
    assert server.run("-s", "quit").ok
    assert idle.closed()
    wait_until(lambda: refused(server.port), "the port to close")
    assert "shutting down" in " ".join(server.worker.cmdline())
    held.release()
    assert busy.response().text == "released"
    busy.close()
    assert server.wait_exit() == 0
    assert server.pid is None


@pytest.mark.threads
@pytest.mark.parametrize("number", [SIGTERM, SIGINT])
def test_stop_does_not_wait(weir, held, number):
    server = weir(held.site("a"), main=TWO_LOOPS)
    busy = held.begin(server)
    server.signal(number)
    assert server.wait_exit() == 0
    assert busy.closed()


def test_stop_cuts_a_quit_short(weir, held):
    server = weir(held.site("a"))
    busy = held.begin(server)
    server.signal(SIGQUIT)
    server.wait_log("gracefully shutting down")
    assert server.run("-s", "stop").ok
    assert server.wait_exit() == 0
    assert busy.closed()


@pytest.mark.limit("time for work on a replaced")
def test_shutdown_timeout_bounds_a_quit(weir, held):
    server = weir(held.site("a"), main="worker_shutdown_timeout 20ms;")
    busy = held.begin(server)
    server.signal(SIGQUIT)
    assert server.wait_exit() == 0
    assert busy.closed()


def test_a_killed_worker_returns_with_the_last_good_configuration(weir, says):
    server = weir(says("first"))
    server.allow("exited on signal 9")
    server.reload(says("second"))
    server.configure("half edited {")
    old = server.worker
    old.kill()
    new_worker(server, old)
    assert server.get().text == "second"
    server.reload(says("third"))
    assert server.get().text == "third"


@pytest.mark.any_engine
def test_a_worker_that_keeps_dying_is_restarted_more_slowly(weir, says):
    server = weir(says("a"))
    server.allow("exited on signal 9|ended before it had")
    worker = None
    for _ in range(100):
        worker = new_worker(server, worker)
        if "keeps ending" in server.log:
            break
        worker.kill()
    assert "keeps ending; starting another in 100 ms" in server.log
    assert server.get().text == "a"


def test_the_worker_ends_with_its_master(weir, says):
    server = weir(says("a", "unix:@dir/s.sock"))
    server.signal(SIGKILL)
    assert server.wait_exit() == -SIGKILL
    server.start()
    assert server.get(port=str(server.dir / "s.sock")).text == "a"


@pytest.mark.any_engine
def test_a_daemon_is_listening_when_the_command_returns(weir, says):
    server = weir.prepare(says("a"), main="daemon on;")
    assert server.run().ok
    assert server.get().text == "a"
    assert os.getsid(server.pid) == server.pid
    assert " ".join(psutil.Process(server.pid).cmdline()).startswith("weir: master process")
    assert " ".join(server.worker.cmdline()).strip() == "weir: worker process"

    server.signal(SIGWINCH)
    wait_until(lambda: not server.workers, "the worker to end")
    server.signal(SIGHUP)
    assert server.get().text == "a"


@pytest.mark.any_engine
@pytest.mark.parametrize("daemon", ["on", "off"])
def test_a_worker_that_cannot_start_fails_the_command(weir, says, daemon):
    server = weir.prepare(says("a"), main=f"daemon {daemon}; working_directory missing;")
    result = server.run()
    assert result.returncode == 1 and "working_directory failed in the worker (2" in result.stderr
    assert server.pid is None


@pytest.mark.any_engine
def test_a_port_in_use_fails_the_start(weir, says):
    first = weir(says("a"))
    result = weir.prepare(says("b", f"127.0.0.1:{first.port}")).run()
    assert result.returncode == 1 and f"bind() to 127.0.0.1:{first.port} failed (98" in result.stderr


@pytest.mark.any_engine
def test_a_resized_terminal_does_not_stop_the_worker(weir, says):
    server = weir(says("a"))
    worker = server.worker
    server.signal(SIGWINCH)
    server.reload()
    server.reload()
    assert server.workers == [worker]


@pytest.mark.threads
def test_without_a_master_process(weir, says):
    server = weir(says("a"), main="master_process off;")
    kept = server.connect()
    assert kept.get("/").text == "a" and server.workers == []
    server.reload(says("b"))
    assert kept.get("/").text == "b"
    assert server.run("-s", "reopen").ok
    server.wait_log("logs reopened")
    result = server.try_reload(main="master_process off; worker_processes 2;")
    assert not result.ok and '"worker_processes" takes a restart' in result.stderr
    server.stop(SIGQUIT)


@pytest.mark.any_engine
def test_settings_of_the_worker_process(weir, says):
    cpu = min(os.sched_getaffinity(0))
    server = weir(says("a"), files={"work/": ""}, main=f"""
        worker_processes 2; worker_rlimit_nofile 300; worker_rlimit_core 0; worker_rlimit_memlock 4m;
        worker_priority 19; working_directory work; worker_cpu_affinity 1{'0' * cpu};""")
    worker = server.worker
    limits = Path(f"/proc/{worker.pid}/limits").read_text()
    assert re.search(r"open files +600 +600 ", limits) and re.search(r"core file size +0 +0 ", limits)
    assert worker.nice() == 19
    loops = [thread.id for thread in worker.threads() if psutil.Process(thread.id).name().startswith("loop")]
    assert [os.sched_getaffinity(loop) for loop in loops] == [{cpu}, {cpu}]


@pytest.mark.root
@pytest.mark.any_engine
def test_the_worker_gives_up_root(weir):
    nobody = pwd.getpwnam("nobody").pw_uid
    server = weir("server { listen @port; client_body_temp_path a/bodies; }")
    assert set(server.worker.uids()) == {nobody}
    assert (server.dir / "a/bodies").stat().st_uid == nobody

    def capabilities():
        with open(f"/proc/{server.worker.pid}/status") as status:
            return next(int(line.split()[1], 16) for line in status if line.startswith("CapEff"))

    assert capabilities() == 0
    server.reload("server { listen @port; proxy_bind $remote_addr transparent; }")
    assert capabilities() == 1 << 13


@pytest.mark.any_engine
def test_a_service_manager_is_told(weir, says, scratch):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(scratch.dir / "notify"))
        manager.settimeout(30)
        server = weir(says("a"), env={"NOTIFY_SOCKET": str(scratch.dir / "notify")})
        assert manager.recv(200) == b"READY=1\nMAINPID=%d\n" % server.pid
        server.reload()
        assert manager.recv(200).startswith(b"RELOADING=1\nMONOTONIC_USEC=")
        assert manager.recv(200).startswith(b"READY=1")
        server.stop()
        assert manager.recv(200) == b"STOPPING=1\n"


@pytest.mark.root
@pytest.mark.any_engine
def test_as_the_first_process_of_a_container(daemon, says):
    isolated = ["unshare", "--pid", "--fork", "--mount-proc", "--kill-child"]
    if not run([*isolated, "true"], check=False).ok:
        pytest.skip("cannot make a PID namespace")
    files = {"a.conf": f"pid a.pid; http {{ access_log off; {says('a')} }}", "logs/": ""}
    container = daemon([*isolated, WEIR, "-p", "@dir", "-c", "a.conf"], files=files, ready="a.pid")
    assert container.read("a.pid") == "1\n"
    master, = psutil.Process(container.process.pid).children()
    master.send_signal(SIGUSR2)
    wait_until(lambda: "cannot be replaced" in container.output, "the refusal on standard error")
    master.terminate()
    assert container.process.wait(30) == 0


def upgrade(server):
    """Returns the old master's process ID."""
    old = server.pid
    server.signal(SIGUSR2)
    wait_until(lambda: server.pid not in (None, old), "the new master")
    assert server.read("logs/weir.pid.oldbin") == f"{old}\n"
    return old


@pytest.mark.threads
def test_an_upgrade_loses_no_request(weir, held, says, traffic):
    unix = says("unix", "unix:@dir/s.sock") + says("many", "@port2 reuseport")
    server = weir(held.site("old") + unix, main=TWO_LOOPS)
    busy = held.begin(server)
    with traffic(server.port, fresh=3) as clients:
        server.configure(held.site("new") + unix)
        old = upgrade(server)
        os.kill(old, SIGWINCH)
        server.wait_log("stop accepting")
        os.kill(old, SIGQUIT)
        held.release()
        assert busy.response().text == "released"
        busy.close()
        assert server.process.wait(30) == 0
        wait_until(lambda: clients.has_seen("new"), "the new binary's answer")
    assert server.get(port=str(server.dir / "s.sock")).text == "unix"
    assert {server.get(port=server.port2).text for _ in range(8)} == {"many"}
    assert not (server.dir / "logs/weir.pid.oldbin").exists()
    server.stop()
    assert not (server.dir / "s.sock").exists()


@pytest.mark.any_engine
def test_an_upgrade_can_be_undone(weir, says):
    server = weir(says("old") + says("unix", "unix:@dir/s.sock multipath"))
    server.configure(says("new") + says("unix", "unix:@dir/s.sock multipath"))
    old = upgrade(server)
    os.kill(old, SIGWINCH)
    server.wait_log("stop accepting")
    assert server.get().text == "new"
    server.signal(SIGQUIT)
    wait_until(lambda: server.pid == old, "the old master to take its pid file back")
    assert server.get().text == "old"
    assert server.get(port=str(server.dir / "s.sock")).text == "unix"


@pytest.mark.any_engine
def test_a_new_binary_that_fails_changes_nothing(weir, says, scratch):
    binary = scratch.dir / "weir"
    binary.symlink_to(WEIR)
    server = weir(says("old"), binary=binary)
    server.allow("new binary process .* exited with code 1")
    old = server.pid
    binary.unlink()
    binary.symlink_to(shutil.which("false"))
    server.signal(SIGUSR2)
    server.wait_log("new binary process .* exited")
    wait_until(lambda: server.pid == old, "the pid file to return")
    assert server.get().text == "old"


def test_a_worker_that_is_told_to_quit_is_replaced_at_once(weir, held):
    server = weir(held.site("a"))
    connection, old = held.begin(server), server.worker
    old.send_signal(SIGQUIT)
    server.wait_log("start worker process", count=2)
    assert server.get("/").text == "a"
    server.reload(held.site("b"))
    assert server.get("/").text == "b"
    held.release()
    assert connection.response().text == "released"
    server.wait_log(f"worker process {old.pid} exited with code 0")


@pytest.mark.any_engine
@pytest.mark.parametrize("main, zone", [
    ("", "-05:00"), ("env TZ;", "-05:00"), ("env TZ=JST-9;", "+09:00"), ("env TZ=JST-9; master_process off;", "+09:00"),
])
def test_env_reaches_the_worker(weir, says, main, zone):
    assert weir(says("$time_iso8601"), main=main, env={"TZ": "EST5"}).get("/").text.endswith(zone)


@pytest.mark.any_engine
@pytest.mark.modules("http_upstream_probe")
def test_a_worker_whose_master_dies_as_it_starts_leaves_nothing_open(weir, origin):
    server = weir(f"""upstream app {{ server {origin(hangs)}; }}
        server {{ listen @port; location / {{ proxy_pass http://app; upstream_probe alive; }} }}""",
                  main="worker_processes 16;")
    master, old = psutil.Process(server.pid), server.worker
    children = Path(f"/proc/{master.pid}/task/{master.pid}/children")
    old.kill()
    server.allow("exited on signal 9")
    deadline = time.monotonic() + 30
    while not set(children.read_text().split()) - {str(old.pid)}:
        assert time.monotonic() < deadline
    master.kill()
    assert server.wait_exit() == -SIGKILL
    server.wait_log(r": exit$")
    assert "left open" not in server.log


@pytest.mark.any_engine
def test_a_strict_umask_does_not_lock_the_worker_out_of_its_directories(weir, origin):
    backend = origin()
    server = weir.prepare(f"""server {{ listen @port; client_body_temp_path var/spool/bodies;
        client_body_buffer_size 1k; location / {{ proxy_pass http://{backend}; }} }}""").start(umask=0o077)
    assert (server.dir / "var/spool").stat().st_mode & 0o777 == 0o755
    assert server.post("/", b"x" * 100000).status == 200
