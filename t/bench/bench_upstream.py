"""What the size of a group costs."""

import time

from kit import Bench, H2load
from kit.program import LOAD_CPU, NginxLike, Program

# The load comes from one address and sends no cookie, so ip_hash keeps to one peer and every session is new.
METHODS = {
    "round robin": "",
    "hash": "hash $request_id;",
    "hash consistent": "hash $request_id consistent;",
    "ip_hash": "ip_hash;",
    "random": "random;",
    "random two": "random two;",
    "sticky cookie": "sticky cookie id;",
}


def address(number: int) -> str:
    return f"127.1.{number // 250}.{number % 250 + 1}"


def backend(bench: Bench, peers: int) -> NginxLike:
    """One server that answers on so many loopback addresses."""
    listens = "".join(f"listen {address(number)}:@port;" for number in range(peers))
    return bench.weir(f"server {{ listen @port; {listens} return 200 ok; }}", name="origin", cpus=str(LOAD_CPU))


def group(addresses: list[str], port: int, settings: str = "", location: str = "") -> str:
    servers = "".join(f"server {each}:{port} weight={1 + number % 3};" for number, each in enumerate(addresses))
    return f"""upstream app {{ {settings} {servers} keepalive 4096; keepalive_requests 1000000000; }}
        server {{ listen @port; location / {{ proxy_pass http://app; {location} }} }}"""


def race_sizes(bench: Bench, many: list[str], port: int, method: str) -> None:
    servers = [bench.weir(group(many[:count], port, method), name=f"{count} peers") for count in (len(many), 3)]
    load = H2load("/", size=2)
    load(servers[0], min(bench.seconds, 1))  # until every peer has its connections
    bench.race(servers, load)
    for server in servers:
        server.stop()


def bench_peers(bench: Bench) -> None:
    """Requests through 1,000 peers and through 3, with each balancer. The target is a ratio of 0.91."""
    count = bench.size(1000)
    port = backend(bench, count).port
    for name, method in METHODS.items():
        print(f" {name}")
        race_sizes(bench, [address(number) for number in range(count)], port, method)


def bench_picks(bench: Bench) -> None:
    """The same with the 1,000 peers on 3 addresses, which leaves out what the kernel spends on more sockets."""
    port = backend(bench, 3).port
    for name, method in METHODS.items():
        print(f" {name}")
        race_sizes(bench, [address(number % 3) for number in range(bench.size(1000))], port, method)


def bench_probes(bench: Bench) -> None:
    """1,000 peers that are probed every second. The target is under 10% of a core."""
    count = bench.size(1000)
    port = backend(bench, count).port
    server = bench.weir(group([address(number) for number in range(count)], port, "", "upstream_probe p interval=1s;"))

    def share_of_a_core(program: Program) -> float:
        cpu, wall = program.cpu_seconds(), time.monotonic()
        time.sleep(max(1, round(bench.seconds)))
        return 100 * (program.cpu_seconds() - cpu) / (time.monotonic() - wall)

    bench.compare("% of a core", bench.interleave([server], share_of_a_core))
    assert "unhealthy" not in server.output, server.output[-2000:]
