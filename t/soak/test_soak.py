"""Mixed traffic with checked bodies, while things go wrong. `make soak` runs these for ten minutes each."""
import contextlib
import json
import os
import random
import shutil
import signal
import subprocess
from pathlib import Path

import pycurl
import pytest
from harness import sanitized, wait_until

MB = 1024 * 1024


def test_every_pairing_carries_bodies_exactly(site):
    curl = pycurl.Curl()
    for protocol in ("h1", "h1-tls", "h2", "h3"):
        for route in ("buffered", "unbuffered", "h2", "h2-unbuffered", "tls"):
            for start, size in ((0, 0), (1, 17), (2, 300_000), (3, 300_001)):
                assert site.fetch(curl, protocol, route, start, size, uploads=size != 17), (protocol, route, size)
    curl.close()


def descriptors(server):
    """What the worker has open for clients and requests. Spare pipes and idle backend connections come and go."""
    worker, ports = server.worker, (server.port, server.port2, server.port3)
    targets = (os.readlink(link) for link in Path(f"/proc/{worker.pid}/fd").iterdir())
    return (sorted(target for target in targets if not target.startswith(("socket:", "pipe:"))),
            sorted((found.laddr.port, found.status) for found in worker.connections("inet")
                   if found.laddr.port in ports or found.status != "ESTABLISHED"))


@pytest.mark.threads
def test_reloads_edits_and_dying_backends(site, seconds):
    server, victim = site.server, site.backends[2]

    def disturb():
        server.reload(site.http())
        edit = json.dumps({"weight": random.randint(1, 5), "down": random.random() < 0.3})
        assert server.request("PATCH", f"/api/http/upstreams/app/servers/{site.backends[1]}", edit,
                              {"Content-Type": "application/json"}).status < 300
        victim.stop()
        victim.start()

    worker, at_first = server.worker, descriptors(server)
    unix_sockets = len(worker.connections("unix"))
    site.troubles = 0.03
    site.load(seconds / 5, disturb)
    warm = worker.memory_info().rss
    tally = site.load(seconds, disturb)
    site.assert_healthy()
    with contextlib.suppress(AssertionError, FileNotFoundError):
        wait_until(lambda: descriptors(server) == at_first, "descriptors to return to where they began")
    assert descriptors(server) == at_first
    assert len(worker.connections("unix")) <= unix_sockets + 2  # each loop may open one for passing QUIC packets on
    print(dict(tally), f"RSS {warm / MB:.0f} MB warm, {worker.memory_info().rss / MB:.0f} MB after")
    assert server.worker == worker and sum(count for (_, whole), count in tally.items() if whole)
    assert sanitized() or worker.memory_info().rss < warm + 32 * MB


@pytest.mark.parametrize("faults", [
    "socket,pipe2,openat,accept4:error=EMFILE connect:error=EADDRNOTAVAIL sendto,sendmsg,recvfrom:error=ECONNRESET",
    "pwritev,pwrite64,rename,mkdir:error=ENOSPC pread64,sendfile,splice:error=EIO",
], ids=["sockets", "files"])
def test_failing_system_calls(site, seconds, faults):
    worker = site.server.worker
    injections = [f"--inject={fault}:when={random.randint(2, 9)}+{random.randint(7, 23)}" for fault in faults.split()]
    tracer = subprocess.Popen([shutil.which("strace"), "-f", "-o", "/dev/null", "-p", str(worker.pid), *injections],
                              stderr=subprocess.PIPE, text=True)
    try:
        if "attached" not in tracer.stderr.readline():
            pytest.skip("strace may not attach")
        site.load(seconds, lambda: None)
    finally:
        tracer.send_signal(signal.SIGINT)
        tracer.communicate()
    site.assert_healthy()
    assert site.server.worker == worker


@pytest.mark.no_sanitizer
def test_descriptors_run_out(site, seconds):
    site.server.configure(main="worker_processes 2; worker_rlimit_nofile 24;")
    site.server.restart()
    worker = site.server.worker
    site.load(seconds, lambda: None)
    site.server.wait_log("Too many open files")
    site.assert_healthy()
    assert site.server.worker == worker
