"""HTTP/3: the cost of serving files beside gtlsserver and Caddy, and long transfers on a bad path."""

import filecmp
import os
import subprocess
import time
from typing import Sequence

from harness.http3 import gtlsclient, gtlsclient_command
from kit import LOAD_CPU, Bench, Program

MEGABYTE = 1 << 20
CADDYFILE = """{
    admin off
    auto_https off
    default_sni localhost
}
https://localhost:@port {
    bind 127.0.0.1
    tls %s %s
    root * @dir
    file_server
}
"""


def file_servers(bench: Bench, content: bytes) -> list[Program]:
    certificate, files = bench.certs(), {"file": content}
    return [
        bench.weir(f"open_file_cache max=10; server {{ listen @port quic; {certificate} root @dir; }}", files=files),
        bench.program("gtlsserver", ["gtlsserver", "-q", "-d@dir", "127.0.0.1", "@port", certificate.key,
                                     certificate.cert], files=files, ready="udp"),
        bench.program("caddy", ["caddy", "run", "--adapter", "caddyfile", "--config", "Caddyfile"], ready="udp",
                      files={**files, "Caddyfile": CADDYFILE % (certificate.cert, certificate.key)},
                      env={"XDG_DATA_HOME": ".", "XDG_CONFIG_HOME": "."}),
    ]


def race(bench: Bench, size: int, connections: int, requests: int) -> None:
    """gtlsclient reports nothing when it is quiet, so each server first has to deliver the file intact."""
    content = os.urandom(size)

    def load(server: Program, seconds: float) -> float:
        command = ["taskset", "-c", str(LOAD_CPU), *gtlsclient_command(server.port, "-q", f"-n{requests}", "/file")]
        done, deadline = 0, time.monotonic() + seconds
        while not done or time.monotonic() < deadline:
            clients = [subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
                       for _ in range(connections)]
            complaints = b"".join(client.communicate(timeout=120)[0] for client in clients)
            assert not complaints and not any(client.returncode for client in clients), f"{server.name}: {complaints!r}"
            done += connections * requests
        return done

    weir, *rivals = file_servers(bench, content)
    for server in (weir, *rivals):
        server.mkdir("out")
        gtlsclient(server.port, "-q", f"--download={server.dir}/out", "/file")
        assert (server.dir / "out/file").read_bytes() == content, f"{server.name} did not serve the file"
    for rival in rivals:
        bench.race([weir, rival], load)


def bench_small(bench: Bench) -> None:
    """A 1 KB file, on 4 connections with up to 100 streams each."""
    race(bench, 1024, connections=4, requests=bench.size(10000))


def bench_large(bench: Bench) -> None:
    """A 10 MB file, on 2 connections."""
    race(bench, 10 * MEGABYTE, connections=2, requests=bench.size(10))


def transfer(bench: Bench, options: Sequence[str], moves: int = 0) -> None:
    size = bench.size(100 * MEGABYTE)
    server = bench.weir(f"""server {{ listen @port quic; {bench.certs()} root @dir; error_log stderr info;
        client_max_body_size 0; dav_methods PUT; }}""", files={"file": os.urandom(size), "out/": ""}, workers=4)
    rates = {}
    for name, copy, request in [("download", "file", [f"--download={server.dir}/out", "/file"]),
                                ("upload", "put", ["-mPUT", f"-d{server.dir}/file", "/out/put"])]:
        started = time.monotonic()
        gtlsclient(server.port, "-q", *options, *request, timeout=600)
        rates[name] = size / MEGABYTE / (time.monotonic() - started)
        assert filecmp.cmp(server.dir / "file", server.dir / "out" / copy, shallow=False), f"the {name} differs"
    assert server.output.count("quic client has moved") >= moves, "a transfer ended before its client moved"
    bench.show("MB per second, byte-exact", rates)


def bench_lossy(bench: Bench) -> None:
    """100 MB down and up, with 5% of the packets lost in each direction."""
    transfer(bench, ["-t0.05", "-r0.05"])


def bench_migration(bench: Bench) -> None:
    """100 MB down and up, while the client changes its address."""
    transfer(bench, ["--change-local-addr=20ms"], moves=2)
