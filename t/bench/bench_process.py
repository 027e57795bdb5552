"""What idle connections, reloads and a crash cost."""

import contextlib
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Iterator

from harness import Connection, connect, wait_until
from kit import Bench, H2load, NginxLike, percentile

MB = 1024 * 1024


@contextlib.contextmanager
def idle_connections(server: NginxLike, count: int) -> Iterator[list[Connection]]:
    with contextlib.ExitStack() as stack:
        connections = []
        for _ in range(count):
            connections.append(stack.enter_context(connect(server.port)))
            assert connections[-1].get("/version").status == 200
        yield connections


def answer(connection: Connection) -> str:
    """The configuration's version as this connection sees it; empty once it has been closed."""
    try:
        return str(connection.get("/version").text)
    except ConnectionError:
        return ""


def versioned(version: int, backend: str = "127.0.0.1:1") -> str:
    return f"""
        upstream app {{ server {backend}; keepalive 64; }}
        server {{
            listen @port backlog=4096;
            location / {{ proxy_pass http://app; proxy_http_version 1.1; proxy_set_header Connection ""; }}
            location = /version {{ return 200 {version}; }}
        }}"""


def bench_idle(bench: Bench) -> None:
    """The memory of all processes, holding 10,000 idle keep-alive connections."""
    memory = {}
    for server in bench.both(versioned(0)):
        with idle_connections(server, bench.size(10_000)) as connections:
            memory[server.name] = [server.pss() / MB]
            assert all(connection.silent() for connection in connections), f"{server.name} closed idle connections"
    bench.compare("PSS, MB", memory, lower_is_better=True)


def measure_reloads(bench: Bench, server: NginxLike, backend: str) -> dict[str, float]:
    count, load = bench.size(100), H2load("/1k", connections=32, batch=bench.size(64_000))
    seconds = count / 10
    calm = load.drive(server, bench.seconds, latencies=True)
    with idle_connections(server, 200) as idle, ThreadPoolExecutor(1) as background:
        before = server.pss()
        driving = background.submit(load.drive, server, seconds, latencies=True)
        began = time.monotonic()
        for version in range(1, count + 1):
            server.configure(versioned(version, backend))
            server.reload()
            time.sleep(max(0, began + seconds * version / (count + 1) - time.monotonic()))
        busy = driving.result()
        wait_until(lambda: len(server.pids()) == 2, "old workers to exit")
        return {
            "failed requests": busy.failed,
            "of 200 idle connections, updated": sum(answer(connection) == str(count) for connection in idle),
            "p99 without reloads, ms": percentile(calm.latencies, 99) * 1000,
            "p99 during reloads, ms": percentile(busy.latencies, 99) * 1000,
            "PSS before, MB": before / MB,
            "PSS after, MB": server.pss() / MB,
        }


def bench_reload(bench: Bench) -> None:
    """100 reloads in ten seconds, while proxying for 32 busy connections and holding 200 idle ones."""
    backend = str(bench.origin({"1k": b"x" * 1024}))
    figures = {server.name: measure_reloads(bench, server, backend) for server in bench.both(versioned(0, backend))}
    for label in figures["weir"]:
        bench.show(label, {name: row[label] for name, row in figures.items()})


def bench_restart(bench: Bench) -> None:
    """The time from killing the worker to the next response."""
    def serves(server: NginxLike) -> bool:
        with connect(server.port) as connection:
            return bool(answer(connection))

    def measure(server: NginxLike) -> float:
        time.sleep(bench.seconds)  # a master may hold back a worker that keeps dying
        wait_until(lambda: serves(server), "a response")
        worker = server.pids()[1]
        began = time.monotonic()
        os.kill(worker, signal.SIGKILL)
        wait_until(lambda: serves(server), "a response")
        return (time.monotonic() - began) * 1000

    bench.compare("ms", bench.interleave(bench.both(versioned(0)), measure), lower_is_better=True)
