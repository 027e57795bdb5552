"""What scripts and routes cost a proxy."""

from kit import Bench, H2load, Program

FILES = {"app/5/1k": b"x" * 1024}
LOAD = H2load("/app/5/1k", size=1024)

SCRIPT = """
class App
  def on_req(env)
    env.req.set_header("x-client", env.remote_addr)
  end

  def on_resp(env)
    env.resp.set_header("x-scripted", "yes")
  end
end
App.new
"""


def proxy(bench: Bench, origin: Program, name: str, script: str) -> Program:
    return bench.weir(f"""
        upstream app {{ server {origin}; keepalive 128; keepalive_requests 1000000000; }}
        server {{ listen @port backlog=4096; {script} location / {{ proxy_pass http://app; }} }}""",
                      name=name, files={"app.rb": SCRIPT})


def bench_script(bench: Bench) -> None:
    """A script that sets a request header and a response header, against none. The aim is a ratio above 0.85."""
    origin = bench.origin(FILES)
    bench.race([proxy(bench, origin, "script", "mruby_file app.rb;"), proxy(bench, origin, "none", "")], LOAD)


def bench_script_memory(bench: Bench) -> None:
    """The memory of that proxy over a million requests, in bytes. It should stay flat."""
    server = proxy(bench, bench.origin(FILES), "script", "mruby_file app.rb;")
    batch = H2load("/app/5/1k", size=1024, batch=bench.size(bench.size(200_000)))
    done = 0.0
    for _ in range(5):
        done += batch(server, 0)
        bench.show(f"after {done:,.0f} requests", {"script": server.pss()})


def bench_routes(bench: Bench) -> None:
    """10,000 routes of every kind of pattern, against 10. The aim is a ratio above 0.95."""
    origin = bench.origin(FILES)
    shapes = ["host{}.test/", "/app/{}/", "*.zone{}.test/api/", "/files{}*"]

    def routed(count: int) -> Program:
        patterns = ["", *(shapes[number % len(shapes)].format(number) for number in range(1, count))]
        lines = "".join(f'backend "127.0.0.1,{origin.port};{pattern}";\n' for pattern in patterns)
        return bench.weir(f"routes main {{ {lines} }} "
                          "server { listen @port backlog=4096; location / { route_pass main; } }", name=f"{count:,}")

    bench.race([routed(10_000), routed(10)], LOAD)
