"""HTTP/1.1 throughput, as a proxy and as a file server."""

from kit import Bench, H2load, Program

KB = 1024
FILES = {"1k": b"x" * KB, "1m": b"x" * KB * KB}

HAPROXY = """
global
    nbthread 1
    maxconn 2000
defaults
    mode http
    timeout connect 5s
    timeout client 60s
    timeout server 60s
    http-reuse always
listen front
    bind 127.0.0.1:@port
    server origin {origin}
"""


def proxies(bench: Bench) -> list[Program]:
    origin = bench.origin(FILES)
    config = f"""
        upstream app {{ server {origin}; keepalive 128; keepalive_requests 1000000000; }}
        server {{
            listen @port backlog=4096;
            location / {{
                proxy_pass http://app;
                proxy_http_version 1.1;
                proxy_set_header Connection "";
                proxy_buffers 16 64k;
                proxy_max_temp_file_size 0;
            }}
        }}"""
    haproxy = bench.program("haproxy", ["haproxy", "-db", "-f", "haproxy.cfg"],
                            files={"haproxy.cfg": HAPROXY.format(origin=origin)})
    return [*bench.both(config), haproxy]


def bench_proxy(bench: Bench) -> None:
    """1 KB responses from a backend, over 64 keep-alive connections."""
    bench.race(proxies(bench), H2load("/1k", size=KB))


def bench_proxy_1m(bench: Bench) -> None:
    """1 MB responses from a backend, over 16 keep-alive connections."""
    bench.race(proxies(bench), H2load("/1m", connections=16, size=KB * KB))


def bench_one_request(bench: Bench) -> None:
    """1 KB responses from a backend, with a new client connection for each."""
    bench.race(proxies(bench), H2load("/1k", flags=("--h1", "-HConnection: close"), size=KB, batch=3200))


def bench_static(bench: Bench) -> None:
    """A 1 KB file, over 64 keep-alive connections."""
    servers = bench.both("open_file_cache max=100; server { listen @port; root @dir; }", files=FILES)
    bench.race(servers, H2load("/1k", size=KB))
