"""The configuration files that weir ships."""

import re

import pytest

from harness import ROOT, wait_until

pytestmark = pytest.mark.any_engine

SHIPPED = {path.name: path.read_bytes() for path in (ROOT / "conf").iterdir() if path.name != "weir.conf"}


@pytest.mark.modules("http_dashboard", "http_prometheus", "http_cache", "http_upstream_probe", "upstream_sticky")
def test_the_demo_balances_sticks_probes_and_caches(weir):
    demo = re.sub(r"127\.0\.0\.1:808(\d)", lambda port: f"127.0.0.1:@port{int(port[1]) + 1}",
                  SHIPPED["demo.conf"].decode())
    server = weir(whole=demo, files=SHIPPED)
    assert "[warn]" not in server.check().output
    first = server.get()
    assert {first.text, wait_until(lambda: (text := server.get().text) != first.text and text, "the other")} == {
        "Hello from backend one.\n", "Hello from backend two.\n"}
    cookie = {"Cookie": first.headers["Set-Cookie"].split(";")[0]}
    assert {server.get("/", cookie).text for _ in range(4)} == {first.text}
    wait_until(lambda: server.get("/cached/page").headers["X-Cache"] == "HIT", "a hit")
    wait_until(lambda: "status 503" in server.get("/status/http/upstreams/app").text, "the third backend's reason")
    assert server.get("/dashboard/").status == server.get("/metrics").status == 200


def test_the_default_configuration_serves_its_page(weir):
    default = (ROOT / "conf/weir.conf").read_text().replace("listen 80;", "listen @port;")
    response = weir(whole=default, files={**SHIPPED, "html/index.html": SHIPPED["index.html"]}).get()
    assert (response.headers["Content-Type"], response.body) == ("text/html", SHIPPED["index.html"])


@pytest.mark.parametrize("name", [
    "proxy_params",
    *(pytest.param(name, marks=pytest.mark.modules("http_" + re.split("[._]", name)[0]))
      for name in ("fastcgi_params", "fastcgi.conf", "uwsgi_params", "scgi_params")),
])
def test_parameter_files_load_without_a_warning(weir, name):
    result = weir.check(f"include mime.types; server {{ listen @port; location / {{ include {name}; }} }}",
                        files=SHIPPED)
    assert result.ok and "[warn]" not in result.output
