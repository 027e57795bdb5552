"""TLS handshakes, requests over TLS, and the memory of idle TLS connections."""

import contextlib
import ssl
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Optional

from harness import connect
from kit import Bench, H2load, NginxLike, Program

CLIENTS = 8


def servers(bench: Bench, key: str = "ec") -> list[NginxLike]:
    return bench.both(f"""server {{ listen @port ssl backlog=4096; {bench.certs(key=key)} ssl_protocols TLSv1.2 TLSv1.3;
                                    ssl_session_cache shared:sessions:10m; return 200 $ssl_session_reused; }}""")


def race_handshakes(bench: Bench, version: ssl.TLSVersion, resumed: bool, key: str = "ec") -> None:
    """Each connection makes one small request, which also tells whether it was resumed."""
    context = bench.certs.client(verify=False)
    context.minimum_version = context.maximum_version = version
    context.set_ecdh_curve("prime256v1")  # the system's first choice may be a slow group that drowns all else

    def visit(server: Program, session: Optional[ssl.SSLSession]) -> Optional[ssl.SSLSession]:
        with connect(server.port).start_tls(context, "localhost", session) as connection:
            assert connection.get("/").text == ("r" if session else "."), f"{server.name} did not resume as asked"
            kept: Optional[ssl.SSLSession] = connection.socket.session
            return kept if resumed else None

    def keep_visiting(server: Program, deadline: float) -> int:
        count, session = 0, last_sessions[server.name].pop()
        while time.monotonic() < deadline:
            session = visit(server, session)
            count += 1
        last_sessions[server.name].insert(0, session)
        return count

    def load(server: Program, seconds: float) -> float:
        with ThreadPoolExecutor(CLIENTS) as pool:
            return sum(pool.map(keep_visiting, [server] * CLIENTS, [time.monotonic() + seconds] * CLIENTS))

    rivals = servers(bench, key)
    last_sessions = {server.name: [visit(server, None) for _ in range(CLIENTS)] for server in rivals}
    bench.race(rivals, load, "handshakes")


def bench_full_handshake(bench: Bench) -> None:
    """Full TLS 1.3 handshakes with a P-256 certificate."""
    race_handshakes(bench, ssl.TLSVersion.TLSv1_3, resumed=False)


def bench_full_handshake_rsa(bench: Bench) -> None:
    """Full TLS 1.2 handshakes with a 2048-bit RSA certificate."""
    race_handshakes(bench, ssl.TLSVersion.TLSv1_2, resumed=False, key="rsa")


def bench_resumed_handshake(bench: Bench) -> None:
    """TLS 1.3 handshakes resumed by ticket."""
    race_handshakes(bench, ssl.TLSVersion.TLSv1_3, resumed=True)


def bench_resumed_handshake_tls12(bench: Bench) -> None:
    """TLS 1.2 handshakes resumed by ticket."""
    race_handshakes(bench, ssl.TLSVersion.TLSv1_2, resumed=True)


def bench_requests(bench: Bench) -> None:
    """The smallest responses over 64 keep-alive TLS connections."""
    bench.race(servers(bench), H2load("/", scheme="https", size=1))


def bench_idle(bench: Bench) -> None:
    """The memory of an idle TLS connection that has made one request."""
    count, context = bench.size(2000), bench.certs.client(verify=False)

    def cost(server: Program) -> float:
        with contextlib.ExitStack() as stack:
            stack.enter_context(connect(server.port, tls=context)).get("/")
            before = server.pss()
            for _ in range(count):
                stack.enter_context(connect(server.port, tls=context)).get("/")
            after = server.pss()
        return (after - before) / count

    bench.compare("bytes per connection", {server.name: [cost(server)] for server in servers(bench)},
                  lower_is_better=True)
