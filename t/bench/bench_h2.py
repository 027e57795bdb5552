"""HTTP/2 throughput, from clients and to backends."""

from kit import LOAD_CPU, Bench, H2load

KB = 1024
FILES = {"1k": b"x" * KB, "1m": b"x" * KB * KB}
LASTING = "keepalive_requests 1000000000;"


def bench_proxy(bench: Bench) -> None:
    """1 KB responses from an HTTP/1.1 backend, over 16 TLS connections with 16 streams each."""
    servers = bench.both(f"""
        upstream app {{ server {bench.origin(FILES)}; keepalive 256; {LASTING} }}
        server {{
            listen @port ssl http2;
            {bench.certs()}
            location / {{ proxy_pass http://app; proxy_http_version 1.1; proxy_set_header Connection ""; }}
        }}""")
    bench.race(servers, H2load("/1k", connections=16, flags=["-m16"], scheme="https", size=KB))


def bench_static_1m(bench: Bench) -> None:
    """A 1 MB file, over 4 TLS connections with 4 streams each."""
    servers = bench.both(f"server {{ listen @port ssl http2; {bench.certs()} root @dir; }}", files=FILES)
    bench.race(servers, H2load("/1m", connections=4, flags=["-m4"], scheme="https", size=KB * KB))


def bench_grpc(bench: Bench) -> None:
    """1 KB responses through grpc_pass, over 4 cleartext connections with 16 streams each."""
    origin = bench.program("nghttpd", ["nghttpd", "--no-tls", "-a", "127.0.0.1", "-d", "@dir", "@port"], files=FILES,
                           cpus=LOAD_CPU)
    servers = bench.both(f"""
        upstream app {{ server {origin}; keepalive 128; {LASTING} }}
        server {{ listen @port http2; location / {{ grpc_pass app; }} }}""")
    bench.race(servers, H2load("/1k", connections=4, flags=["-m16"], size=KB))
