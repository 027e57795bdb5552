"""gtlsclient, libcurl and Chromium."""

import os
import random
import shutil

import pytest

from harness import echoes, run
from harness.http3 import curl, gtlsclient

pytestmark = [pytest.mark.modules("http_v3", "http_rewrite")]

CONTENT = random.Random(3).randbytes(600_000)


@pytest.fixture
def mirror(weir, site, origin):
    """Serves /file, and returns what is posted to /echo."""
    def start(inside="", **options):
        return weir(site(f"""{inside} root @dir; client_max_body_size 0;
            location /echo {{ proxy_pass http://{origin(echoes)}; proxy_request_buffering off; }}"""),
                    files={"file": CONTENT, "out/": ""}, **options)
    return start


def round_trip(server, *options):
    trace = gtlsclient(server.port, *options, "-mPOST", f"-d{server.dir}/file", f"--download={server.dir}/out", "/echo")
    assert (server.dir / "out/echo").read_bytes() == CONTENT
    return trace


def test_libcurl_downloads_and_uploads(mirror, certs):
    server = mirror()
    assert curl(server.port, "/file", certs.ca).body == CONTENT
    assert curl(server.port, "/file", certs.ca, RANGE="10-19").body == CONTENT[10:20]
    assert curl(server.port, "/echo", certs.ca, POSTFIELDS=CONTENT.hex()).text == CONTENT.hex()


@pytest.mark.parametrize("settings", ["quic_congestion cubic;", "quic_congestion bbr; quic_gso off;"])
def test_bodies_are_exact_when_packets_are_lost(mirror, settings):
    round_trip(mirror(settings + "quic_initial_rtt 10ms;"), "-q", "-t0.05", "-r0.05", "--initial-rtt=10ms")


@pytest.mark.threads
@pytest.mark.parametrize("how", [[], ["--nat-rebinding"]], ids=["migration", "rebinding"])
def test_a_transfer_survives_a_new_address(mirror, how):
    server = mirror("limit_rate 500k;" if how else "", main="worker_processes 4;")
    round_trip(server, "-q", "--change-local-addr=20ms", "--delay-stream=30ms", *how)
    server.wait_log("quic client has moved")


@pytest.mark.any_engine
def test_keys_are_updated_and_the_path_is_probed(mirror):
    trace = round_trip(mirror(), "--key-update=1ms", "--delay-stream=200ms")
    assert "key update confirmed" in trace
    sizes = [int(line.split()[-2]) for line in trace.splitlines() if line.startswith("Received packet")]
    assert 1200 < max(sizes)


@pytest.mark.any_engine
@pytest.mark.parametrize("options", [["-v0x1a2a3a4a", "--preferred-versions=v1"], ["-vv2", "--preferred-versions=v2"]])
def test_versions_are_negotiated(weir, site, options):
    trace = gtlsclient(weir(site("return 204;")).port, *options, "/")
    assert "[:status: 204]" in trace
    assert ("type=VN" in trace) == (options[0] != "-vv2")


def test_more_requests_than_streams_on_one_connection(weir, site):
    server = weir(site("http3_max_concurrent_streams 4; return 204;"))
    assert gtlsclient(server.port, "-n50", "/").count("[:status: 204]") == 50


@pytest.mark.any_engine
def test_a_qlog_is_written_for_each_connection(weir, site):
    server = weir(site("quic_qlog_dir qlog; return 204;"))
    server.udp().send(b"\xc3\0\0\0\1\x08" + bytes(1300))
    gtlsclient(server.port, "/")
    server.stop()
    [file] = (server.dir / "qlog").iterdir()
    assert "transport:packet_received" in file.read_text()


@pytest.mark.engine("epoll")
@pytest.mark.no_sanitizer
def test_chromium_loads_a_page(weir, site, certs, scratch):
    page = """<p id=p></p><script src=/script.js></script>"""
    script = """const post = new XMLHttpRequest(); post.open("POST", "/said", false); post.send("x");
        p.textContent = performance.getEntriesByType("navigation")[0].nextHopProtocol + " " + post.responseText;"""
    server = weir(site("""root @dir; types { text/html html; text/javascript js; }
        location /said { return 200 "$server_protocol $request_method"; }"""),
                  files={"index.html": page, "script.js": script})
    public = run(["openssl", "pkey", "-in", certs().key, "-pubout", "-outform", "der"]).data
    pin = run(["openssl", "base64"], run(["openssl", "sha256", "-binary"], public).data).stdout.strip()
    dom = run([shutil.which("chromium") or "chromium-browser", "--headless", "--disable-gpu", "--no-first-run",
               "--disable-background-networking", "--disable-component-update", "--disable-sync", "--no-proxy-server",
               *["--no-sandbox"] * (os.geteuid() == 0), f"--user-data-dir={scratch.dir}/profile",
               "--host-resolver-rules=MAP localhost 127.0.0.1, MAP * ~NOTFOUND", "--enable-quic",
               f"--origin-to-force-quic-on=localhost:{server.port}", f"--ignore-certificate-errors-spki-list={pin}",
               "--dump-dom", f"https://localhost:{server.port}/"], env={"HOME": str(scratch.dir)}, timeout=120).stdout
    assert "h3 HTTP/3.0 POST" in dom
