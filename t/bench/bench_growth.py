"""Cost at one and at ten times the size. A ratio of 1 means that the cost per item has not grown."""

import contextlib
import time

from harness import connect
from kit import LOAD_CPU, SERVER_CPU, Bench, H2load, NginxLike, Program

MB = 1024 * 1024


def load_cost(bench: Bench, sizes: tuple[int, int], text: dict[int, str], path: str, host: str) -> None:
    servers = {size: bench.weir(text[size], name=f"{size:,}") for size in sizes}
    count = {server.name: size for size, server in servers.items()}
    bench.show("load, CPU-seconds", {server.name: server.cpu_seconds() for server in servers.values()})

    def reload(server: NginxLike) -> float:
        began = time.monotonic()
        server.reload()
        return (time.monotonic() - began) * 1e6 / count[server.name]

    bench.compare("reload, microseconds per item", bench.interleave(list(servers.values()), reload),
                  lower_is_better=True)
    bench.race(list(servers.values()), H2load(path, flags=("--h1", f"-H:authority: {host}")))


def sizes_of(bench: Bench, small: int) -> tuple[int, int]:
    return bench.size(small * 10), bench.size(small)


def bench_servers(bench: Bench) -> None:
    """10,000 servers against 1,000."""
    sizes = sizes_of(bench, 1000)
    block = "server {{ listen @port; server_name s{0}.test *.s{0}.test; location / {{ return 200 {0}; }} }}\n"
    load_cost(bench, sizes, {size: "".join(map(block.format, range(size))) for size in sizes}, "/", "www.s77.test")


def bench_locations(bench: Bench) -> None:
    """10,000 locations against 1,000."""
    sizes = sizes_of(bench, 1000)
    block = "location /app/{0}/ {{ return 200 {0}; }}\n"
    load_cost(bench, sizes,
              {size: f"server {{ listen @port; {''.join(map(block.format, range(size)))} }}" for size in sizes},
              "/app/77/page", "a")


def bench_map(bench: Bench) -> None:
    """A million map entries against 100,000."""
    sizes = sizes_of(bench, 100_000)
    load_cost(bench, sizes, {size: f"map $uri $new {{ {''.join(f'/old/{n} /new/{n};' for n in range(size))} }}"
                                   "server { listen @port; return 200 $new; }" for size in sizes}, "/old/77", "a")


def bench_connections(bench: Bench) -> None:
    """15,000 open connections against 1,500, of which 64 more are busy."""
    with contextlib.ExitStack() as stack:
        memory = {}
        servers = []
        for size in sizes_of(bench, 1500):
            server = bench.weir("keepalive_timeout 10m; server { listen @port backlog=4096; return 200 ok; }",
                                name=f"{size:,}")
            H2load().drive(server, 0.3)
            before = server.pss()
            for _ in range(size):
                assert stack.enter_context(connect(server.port)).get("/").status == 200
            memory[server.name] = [(server.pss() - before) / size]
            servers.append(server)
        bench.compare("bytes per connection", memory, lower_is_better=True)
        bench.race(servers, H2load())


def bench_slow_client(bench: Bench) -> None:
    """A 1 GB response against 100 MB, through a client that is slower than the backend."""
    origin = bench.origin({})
    peaks, costs = {}, {}
    for size in sizes_of(bench, 100 * MB):
        with open(origin.write("big", b""), "wb") as file:
            file.truncate(size)
        server = bench.weir(f"server {{ listen @port; location / {{ proxy_pass http://{origin}; }} }}",
                            name=f"{size // MB} MB")
        peak, before = 0, server.cpu_seconds()
        with connect(server.port, receive_buffer=65536) as client:
            client.send_request("GET", "/big")
            assert client.read_head().status == 200
            for piece in range(size // MB):
                client.read(MB)
                if piece % 10 == 0:
                    time.sleep(0.05)
                    peak = max(peak, server.pss())
        peaks[server.name], costs[server.name] = [peak / MB], [(server.cpu_seconds() - before) * 1000 * MB / size]
        server.stop()  # or the next would share its pages, and seem smaller

    bench.compare("peak PSS, MB", peaks, lower_is_better=True)
    bench.compare("CPU ms per MB", costs, lower_is_better=True)


def bench_loops(bench: Bench) -> None:
    """Two loops against one, each with 64 connections: on one core, and then on two, one shared with the load."""
    origin = bench.origin({"1k": b"x" * 1024})
    text = f"""upstream app {{ server {origin}; keepalive 128; keepalive_requests 1000000000; }}
        server {{ listen @port; location / {{ proxy_pass http://app; }} }}"""

    def load(server: Program, seconds: float) -> float:
        return H2load("/1k", connections=64 * loops[server], size=1024)(server, seconds)

    for cpus in (f"{SERVER_CPU}", f"{SERVER_CPU},{LOAD_CPU}"):
        print(f" cores {cpus}")
        loops: dict[Program, int] = {bench.weir(text, name=name, workers=count, cpus=cpus): count
                                     for name, count in (("two loops", 2), ("one loop", 1))}
        bench.race(list(loops), load)
