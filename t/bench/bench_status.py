"""What statistics cost."""

from kit import Bench, H2load, Program


def bench_overhead(bench: Bench) -> None:
    """Small proxied requests with status zones and without. The target is a ratio of 0.98."""
    origin = bench.origin({"1k": b"x" * 1024})

    def proxy(name: str, server: str, location: str) -> Program:
        return bench.weir(f"""upstream app {{ server {origin}; keepalive 256; keepalive_requests 1000000000; }}
            server {{ listen @port; {server} location / {{ proxy_pass http://app; {location} }} }}""", name=name)

    plain = proxy("no zones", "", "")
    for name, server in (("fixed names", "status_zone site;"), ("a name from $host", "status_zone $host zone=site:9;")):
        counting = proxy(name, server, "status_zone pages;")
        bench.race([counting, plain], H2load("/1k", size=1024))
        counting.stop()
