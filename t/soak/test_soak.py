"""Mixed traffic with checked bodies, while things go wrong. `make soak` runs these for longer."""
import contextlib
import os
import random
import re
import shutil
import signal
import subprocess
import time
from pathlib import Path

import pytest
from dnslib import RCODE
from harness import sanitized, wait_until
from harness.disk import SmallDisk

MB = 1024 * 1024


def descriptors(server):
    """What the worker has open for clients and requests. Spare pipes and idle backend connections come and go."""
    worker, ports = server.worker, (server.port, server.port2, server.port3)
    targets = (os.readlink(link) for link in Path(f"/proc/{worker.pid}/fd").iterdir())
    return (sorted(target for target in targets if not target.startswith(("socket:", "pipe:"))),
            sorted((found.laddr.port, found.status) for found in worker.connections("inet")
                   if found.laddr and found.laddr.port in ports or found.status != "ESTABLISHED"))


@contextlib.contextmanager
def unharmed(site):
    """Afterwards the same worker serves every pairing, with the descriptors that it had before."""
    def now():
        with contextlib.suppress(FileNotFoundError):
            return descriptors(site.server)

    worker, listeners = site.server.worker, (site.server.port, site.server.port2, site.server.port3)
    at_first = wait_until(lambda: (found := now()) and all(port in listeners for port, _ in found[1]) and found,
                          "the first lookups to end")
    yield worker
    site.assert_healthy()
    try:
        wait_until(lambda: now() == at_first, "descriptors to return to where they began")
    except AssertionError:
        assert now() == at_first
    assert site.server.worker == worker


@pytest.mark.threads
def test_reloads_edits_and_dying_backends(site, origin, seconds):
    server, victim, newcomer = site.server, site.backends[2], origin(site.answer)

    def disturb():
        assert site.edit("PUT", newcomer, weight=2, fail_timeout="1s").status < 300
        server.reload(site.http())
        assert site.edit("PATCH", site.backends[1], weight=random.randint(1, 5),
                         down=random.random() < 0.3).status < 300
        victim.stop()
        assert site.edit("DELETE", newcomer).status < 300
        victim.start()
        newcomer.requests.clear()

    def memory():
        """A loop that has been idle for a second frees its spare buffers, and a reload returns them to the kernel."""
        time.sleep(1.2)
        server.reload(site.http())
        return server.worker.memory_info().rss / MB

    with unharmed(site) as worker:
        unix_sockets = len(worker.connections("unix"))
        site.troubles = 0.03
        site.load(seconds / 5, disturb)
        warm = memory()
        tally = site.load(seconds, disturb)
    assert len(worker.connections("unix")) <= unix_sockets + 2  # each loop may open one for passing QUIC packets on
    assert sum(count for (_, whole), count in tally.items() if whole)
    after = memory()
    print(dict(tally), f"RSS {warm:.1f} MB warm, {after:.1f} MB after")
    assert sanitized() or after < warm + 8


def garbled(query, reply):
    """The records' data is spared, so that no address or port but the test's own can come of it."""
    packed = bytearray(reply.pack())
    packed[random.randrange(min(len(packed), len(query.pack()) + 12))] = random.randrange(256)
    return packed


DNS_FAULTS = [
    lambda query, reply: False,
    lambda query, reply: reply.header.set_tc(1),
    lambda query, reply: reply.header.set_rcode(random.choice([RCODE.SERVFAIL, RCODE.NXDOMAIN, RCODE.REFUSED])),
    lambda query, reply: (packed := reply.pack())[:random.randrange(1, len(packed))],
    garbled,
]


@pytest.mark.threads
def test_name_server_drops_truncates_garbles_and_fails(site, seconds):
    names, unused = site.names, set(DNS_FAULTS)

    def tamper(query, reply):
        if random.random() < 0.7:
            return None
        unused.discard(fault := random.choice(DNS_FAULTS))
        return fault(query, reply)

    with unharmed(site):
        site.routes = ["named", "named", "followed"]
        names.tamper = tamper
        names.tamper_tcp = lambda framed: framed[:random.randrange(len(framed))] if random.random() < 0.3 else framed
        site.load(seconds, lambda: site.server.reload(site.http()),
                  until=lambda: not unused and "could not be resolved" in site.server.log)
        names.tamper = names.tamper_tcp = None


@pytest.mark.parametrize("faults, routes, signs", [
    ("socket,pipe2,openat,accept4:error=EMFILE connect:error=EADDRNOTAVAIL sendto,sendmsg,recvfrom:error=ECONNRESET "
     "io_uring_enter,epoll_wait:error=EINTR", None, ["SOCK_STREAM"]),
    ("pwritev,pwrite64,rename,mkdir:error=ENOSPC pread64,sendfile,splice:error=EIO", None, ["pwrite"]),
    ("socket:error=ENOBUFS connect:error=ENETUNREACH sendto,writev:error=EPERM recvfrom:error=ECONNREFUSED",
     ["named", "named", "followed"], ["SOCK_DGRAM", r"writev.*\\4test"]),
], ids=["sockets", "files", "dns"])
def test_failing_system_calls(site, seconds, faults, routes, signs):
    """The load goes on until each of the `signs` is in a call that was made to fail."""
    def all_have_failed():
        trace = site.server.read("trace")
        return all(re.search(f"{sign}.*INJECTED", trace) for sign in signs)

    calls = ",".join(fault.partition(":")[0] for fault in faults.split())
    injections = [f"--inject={fault}:when={random.randint(2, 9)}+{random.randint(7, 23)}" for fault in faults.split()]
    site.routes = routes or site.routes
    with unharmed(site) as worker:
        site.names.tamper = lambda query, reply: reply.header.set_tc(random.random() < 0.2)  # so that TCP is used too
        tracer = subprocess.Popen([shutil.which("strace"), "-f", "--failed-only", f"--trace={calls}", *injections,
                                   "-o", site.server.dir / "trace", "-p", str(worker.pid)],
                                  stderr=subprocess.PIPE, text=True)
        try:
            if "attached" not in tracer.stderr.readline():
                pytest.skip("strace may not attach")
            site.load(seconds, until=all_have_failed)
        finally:
            tracer.send_signal(signal.SIGINT)
            tracer.communicate()


@pytest.mark.root
@pytest.mark.threads
def test_the_disk_fills_up(make_site, daemon, seconds):
    disk = SmallDisk(daemon, "16m")
    site = make_site(disk)
    server, edited, state = site.server, site.backends[1], disk.outside / "state/app"
    server.allow("No space left on device")

    def fills_and_frees():
        disk.fill()
        server.reload(site.http())
        if random.random() < 0.3:
            disk.free()

    def size_of(name):
        return (disk.outside / name).stat().st_size

    with unharmed(site):
        assert site.edit("PATCH", edited, weight=2).status == 200
        site.load(seconds, fills_and_frees)

        saved = state.read_bytes()

        def edit_is_refused():
            """The cache may give room back at any moment."""
            disk.fill()
            if site.edit("PATCH", edited, weight=3).status == 500:
                return True
            wait_until(lambda: site.edit("PATCH", edited, weight=2).status == 200, "the edit to be undone")
            return False

        wait_until(edit_is_refused, "an edit to find the disk full")
        assert state.read_bytes() == saved and site.edit("GET", edited).json()["weight"] == 2
        site.assert_healthy(uploads=False, size=100_000)
        slow = server.connect(receive_buffer=65536)
        slow.send_request("GET", "/buffered/0/2000000")
        server.wait_log("buffering an upstream response .* failed .*No space left")
        assert slow.response().body == site.body_for("GET", "/buffered/0/2000000", b"")
        slow.close()

        disk.free()
        logged = size_of("access.log"), size_of("error.log")
        assert site.edit("PATCH", edited, weight=4).status == 200 and b"weight=4" in state.read_bytes()
        assert server.post("/buffered/0/300000", site.body_for("GET", "/buffered/0/300000", b"")).status == 200
        wait_until(lambda: server.get("/cached/9/300000").headers["X-Cache"] == "HIT", "the cache to store again")
        wait_until(lambda: server.get("/missing", {"Referer": "x" * 4000}).status == 404
                   and size_of("access.log") > logged[0] and size_of("error.log") > logged[1], "the logs to grow")


@pytest.mark.no_sanitizer
def test_descriptors_run_out(site, seconds):
    site.server.configure(main="worker_processes 2; worker_rlimit_nofile 24;")
    site.server.restart()
    with unharmed(site):
        site.load(seconds, until=lambda: "Too many open files" in site.server.log)
