"""The stream block, against nginx and HAProxy."""

import socket
from pathlib import Path

from harness import connect
from kit import Bench, H2load
from kit.program import Program

NGINX_STREAM = Path("/usr/lib/nginx/modules/ngx_stream_module.so")
HAPROXY = """
global
    nbthread 1
    maxconn 4000
defaults
    mode tcp
    timeout connect 10s
    timeout client 10m
    timeout server 10m
    {options}
listen relay
    bind 127.0.0.1:@port backlog 4096
    server origin {origin}
"""


def relays(bench: Bench, size: int, haproxy_options: str = "") -> list[Program]:
    """Each relays TCP to a web server that has a file of this size."""
    origin = bench.origin({"file": b"x" * size})
    stream = f"server {{ listen @port backlog=4096; proxy_pass {origin}; }}"
    return [bench.weir(stream=stream),
            bench.nginx(stream=stream, main=f"load_module {NGINX_STREAM};" if NGINX_STREAM.exists() else ""),
            bench.program("haproxy", ["haproxy", "-db", "-f", "@dir/haproxy.cfg"],
                          files={"haproxy.cfg": HAPROXY.format(origin=origin, options=haproxy_options)})]


def bench_round_trips(bench: Bench) -> None:
    """Small requests and answers on 64 connections."""
    bench.race(relays(bench, 64), H2load("/file", size=64), "round trips")


def bench_bulk(bench: Bench) -> None:
    """16 MB downloads on 4 connections; HAProxy splices."""
    load = H2load("/file", connections=4, size=16 << 20)
    bench.race(relays(bench, 16 << 20, "option splice-response"),
               lambda server, seconds: load.drive(server, seconds).body_bytes / 1e6, "megabytes")


def bench_idle(bench: Bench) -> None:
    """The memory of a session that has carried 64 KB and gone quiet."""
    count = bench.size(2000)

    def measure(server: Program) -> float:
        before = server.pss()
        clients = [connect(server.port) for _ in range(count)]
        assert all(client.get("/file").status == 200 for client in clients)
        used = server.pss() - before
        for client in clients:
            client.socket.shutdown(socket.SHUT_RDWR)
            client.close()
        return used / count

    bench.compare("bytes per session", {server.name: [measure(server)] for server in relays(bench, 64 << 10)},
                  lower_is_better=True)
