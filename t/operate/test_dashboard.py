"""The dashboard, in headless Chromium."""

import os
import re
import shutil
from html.parser import HTMLParser

import pytest

from harness import replies, run, wait_until

pytestmark = [pytest.mark.modules("http_api", "http_prometheus", "http_dashboard"), pytest.mark.any_engine]

MARKUP = "<img/src=x/onerror=document.title=1><b>"


class Page(HTMLParser):
    """A page's tags and text once its script has run for a while, and what the browser's console said."""

    def __init__(self, url, profile):
        super().__init__()
        browser = os.environ.get("CHROMIUM") or shutil.which("chromium") or "chromium-browser"
        result = run([browser, "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync",
                      "--disable-background-networking", "--disable-component-update", "--no-proxy-server",
                      "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", f"--user-data-dir={profile}",
                      *(["--no-sandbox"] if os.geteuid() == 0 else []),
                      "--enable-logging=stderr", "--virtual-time-budget=3500", "--dump-dom", url], timeout=180)
        self.console = [line for line in result.stderr.splitlines() if "CONSOLE" in line]
        self.tags, self.texts = [], []
        self.feed(re.sub(r"(?s)<(script|style)>.*?</\1>", "", result.stdout))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts.append(data.strip())


def test_the_page_is_self_contained_under_a_strict_policy(operated):
    server = operated()
    page = server.api.get("/dashboard/")
    policy = page.headers["Content-Security-Policy"]
    assert policy.startswith("default-src 'none';") and "unsafe" not in policy and "frame-ancestors 'none'" in policy
    assert re.findall(r'(?:src|href)="(?!data:)', page.text) == []
    assert server.get("/dashboard", port=server.port9).status == 301
    assert server.post("/dashboard/", port=server.port9).status == 405


@pytest.mark.modules("http_cache", "http_upstream_probe")
def test_it_shows_charts_peers_and_caches_and_names_stay_text(operated, origin, scratch):
    good, ill = origin(), origin(replies("no", 503))
    server = operated(f"""proxy_cache_path cache keys_zone=pages:1m;
        upstream app {{ server {good}; server {ill}; }}
        upstream "{MARKUP}" {{ server {good}; }}
        server {{ listen @port; status_zone $http_x_zone zone=site:2;
            location / {{ proxy_pass http://app; proxy_cache pages; proxy_cache_valid 1h;
                          upstream_probe alive; }} }}""")
    server.api.wait(f"http/upstreams/app/peers/{ill}/state", "unhealthy")
    server.get("/", {"X-Zone": MARKUP})
    wait_until(lambda: server.api.status("http/caches/pages/miss/responses_written"), "the page to be stored")
    for _ in range(3):
        server.get("/")
    assert not server.rewrite(f'"{MARKUP}";').ok

    page = Page(server.url("/dashboard/", server.port9), scratch.dir / "profile")
    assert page.console == []
    assert {"live", "Requests per second", "5xx per second", "Latency, 95th percentile", "Cache hit rate",
            "Upstream app · 1 of 2 up", str(ill), "unhealthy", 'probe "alive" failed: status 503', "75%",
            MARKUP, f"Upstream {MARKUP} · 1 of 1 up"} <= set(page.texts)
    assert any(text.startswith("The last reload failed") and MARKUP in text for text in page.texts)
    assert not {"img", "b"} & {tag for tag, _ in page.tags}
    lines = [attributes["d"] for _, attributes in page.tags if attributes.get("class") == "line"]
    assert len(lines) >= 2 and all(re.fullmatch(r"M[\d.,L]+", line) for line in lines)
