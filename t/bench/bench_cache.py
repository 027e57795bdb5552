"""The cache: hits, waiters behind one fetch, crashes during fills, and a large index."""

import contextlib
import os
import random
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Iterator

from harness import connect, run
from harness.cache import FRESH, noise
from harness.origin import HttpOrigin
from kit import Bench, H2load, NginxLike, Program
from kit.program import LOAD_CPU

KB = 1024


def caching(backend: object, path: str = "keys_zone=main:10m") -> str:
    return f"""
        proxy_cache_path cache levels=1:2 use_temp_path=off inactive=1d {path};
        upstream app {{ server {backend}; keepalive 64; keepalive_requests 1000000000; }}
        server {{
            listen @port backlog=4096 ;
            location / {{
                proxy_pass http://app; proxy_http_version 1.1; proxy_set_header Connection "";
                proxy_cache main; proxy_cache_valid 1d; proxy_cache_lock on;
            }}
        }}"""


@contextlib.contextmanager
def scripted_origin(handler: Any) -> Iterator[HttpOrigin]:
    with contextlib.closing(HttpOrigin(handler)) as origin:
        yield origin


def bench_hit(bench: Bench) -> None:
    """A 1 KB entry, over 64 keep-alive connections."""
    bench.race(bench.both(caching(bench.origin({"1k": b"x" * KB}))), H2load("/1k", size=KB))


def bench_large_hit(bench: Bench) -> None:
    """A 1 MB entry, over 16 keep-alive connections."""
    servers = bench.both("sendfile on;" + caching(bench.origin({"1m": b"x" * KB * KB})))
    bench.race(servers, H2load("/1m", connections=16, size=KB * KB))


def bench_lock(bench: Bench) -> None:
    """30 clients ask at once for a new key, from a backend that takes 200 ms."""
    def answer_slowly(request: Any) -> None:
        time.sleep(0.2)
        request.reply(b"x" * KB, headers=FRESH)

    def measure(server: NginxLike) -> float:
        with contextlib.ExitStack() as stack:
            clients = [stack.enter_context(connect(server.port)) for _ in range(30)]
            asked, started = len(origin.requests), time.monotonic()
            for client in clients:
                client.send_request("GET", f"/{started}")
            assert all(len(client.response().body) == KB for client in clients)
            assert len(origin.requests) == asked + 1, f"{server.name} fetched more than once"
            took = time.monotonic() - started
        return took * 1000

    with scripted_origin(answer_slowly) as origin:
        samples = bench.interleave(bench.both(caching(origin), workers=2), measure)
    bench.compare("ms until all are answered", samples, lower_is_better=True)


def bench_crash(bench: Bench) -> None:
    """50 rounds of SIGKILL during fills; afterwards, every body must be exact."""
    bodies = [noise(size, size) for size in (10, 5 * KB, 64 * KB, 65 * KB, 900 * KB, 3000 * KB)]

    def body_of(path: str) -> bytes:
        return path.encode() + bytes(bodies[int(path.rpartition("/")[2]) % len(bodies)])

    def fill_until_killed(prefix: str, asked: list[str], busy: threading.Event) -> None:
        with contextlib.suppress(ConnectionError), connect(server.port) as client:
            for number in range(1000):
                path = f"{prefix}/{number}"
                asked.append(path)
                response = client.get(path)
                assert response.body == body_of(path), f"{path} is wrong: {response.status}"
                busy.set()

    checked = refetched = 0
    with scripted_origin(lambda request: request.reply(body_of(request.path), headers=FRESH)) as origin:
        server = bench.weir(caching(origin, "keys_zone=main:10m max_size=300m"), workers=2)
        for turn in range(bench.size(50)):
            asked: list[str] = []
            busy = threading.Event()
            with ThreadPoolExecutor(4) as clients:
                fills = [clients.submit(fill_until_killed, f"/{turn}/{n}", asked, busy) for n in range(4)]
                busy.wait(10)
                time.sleep(random.uniform(0, 0.1))
                for pid in server.pids():
                    os.kill(pid, signal.SIGKILL)
            for fill in fills:
                fill.result()
            server.stop()
            server.start()
            before = len(origin.requests)
            with connect(server.port) as client:
                for path in asked:
                    assert client.get(path).body == body_of(path), f"{path} is wrong after a crash"
            checked, refetched = checked + len(asked), refetched + len(origin.requests) - before
    bench.show("exact bodies after a crash", {"hits": checked - refetched, "misses": refetched})


def request_each(server: Program, numbers: list[int]) -> float:
    """Each connection of h2load would go through the whole list, so one connection pipelines it."""
    urls = server.write("urls", "".join(f"{server.url(f'/{number}')}\n" for number in numbers))
    output = run(["taskset", "-c", LOAD_CPU, "h2load", "--h1", "-c1", "-m32", f"-n{len(numbers)}", f"-i{urls}"],
                 timeout=1800).stdout
    assert f"{len(numbers)} succeeded" in output, output
    return len(numbers)


def fill_and_weigh(server: NginxLike, count: int) -> float:
    """Returns the growth in memory for each entry after the first tenth, by when the rest has been allocated."""
    request_each(server, list(range(count // 10)))
    before = server.pss()
    request_each(server, list(range(count // 10, count)))
    return (server.pss() - before) / (count - count // 10)


def bench_entries(bench: Bench) -> None:
    """Hits spread over 500,000 entries and over 50,000, from disk and from memory; and the size of the index."""
    origin = bench.nginx("server { listen @port; return 200 entry; }", name="origin", cpus=str(LOAD_CPU))
    counts = {"many": bench.size(bench.size(500_000)), "few": bench.size(bench.size(50_000))}
    servers = [bench.weir(caching(origin, "keys_zone=main:100m memory=0"), name) for name in counts]
    bench.show("bytes of index for an entry", {server.name: fill_and_weigh(server, counts[server.name])
                                               for server in servers})
    origin.stop()

    def hit_at_random(server: Program, seconds: float) -> float:
        return request_each(server, random.choices(range(counts[server.name]), k=int(100_000 * seconds)))

    bench.race(servers, hit_at_random, "file hits")
    for server in servers:
        server.configure(caching(origin, "keys_zone=main:100m memory=1g"))
        server.reload()
        request_each(server, list(range(counts[server.name])))
    bench.race(servers, hit_at_random, "memory hits")
