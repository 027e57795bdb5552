"""A proxy with every kind of listener and backend, and traffic through it whose bytes can all be checked."""
import collections
import contextlib
import os
import random
import threading
import time

import pycurl
import pytest
from harness import ProtocolError, built_modules, connect

PATTERN = random.Random(1).randbytes(2_000_000)
VERSIONS = {"h1": ("http", pycurl.CURL_HTTP_VERSION_1_1), "h1-tls": ("https", pycurl.CURL_HTTP_VERSION_1_1),
            "h2": ("https", pycurl.CURL_HTTP_VERSION_2TLS), "h3": ("https", 31)}
ROUTES = {
    "buffered": "proxy_pass http://app;",
    "unbuffered": "proxy_pass http://app; proxy_buffering off; proxy_request_buffering off;",
    "h2": "proxy_pass http://multiplexed; proxy_http_version 2;",
    "h2-unbuffered": "proxy_pass http://multiplexed; proxy_http_version 2;"
                     "proxy_buffering off; proxy_request_buffering off;",
    "tls": "proxy_pass https://secure;",
    "compressed": "proxy_pass http://app; gzip on; gzip_types *;",
    "cached": "proxy_pass http://app; proxy_cache store; proxy_cache_valid 1s; proxy_cache_lock on;"
              "proxy_cache_use_stale error updating; proxy_cache_background_update on;",
}


class Site:
    """`troubles` is the share of requests at which a backend hangs or breaks off."""

    def __init__(self, weir, origin, certs):
        self.troubles, self.version = 0, 0
        self.backends = [origin(self.answer) for _ in range(3)]
        self.echo = origin.tcp(self.repeat)
        self.certs = certs
        self.relay = weir(f"""server {{ listen @port; listen @port2 ssl; http2 on; {certs()} client_max_body_size 0;
            location / {{ proxy_pass http://{self.backends[0]}; proxy_request_buffering off; proxy_read_timeout 2s;
                }} }}""")
        self.server = weir(self.http(), main="worker_processes 2;", log_level="warn",
                           stream=f"server {{ listen @port3; proxy_pass {self.echo}; proxy_half_close on; }}")

    def http(self):
        self.version += 1
        return f"""client_max_body_size 0; access_log logs/access.log combined buffer=8k;
            proxy_cache_path cache keys_zone=store:1m max_size=8m; proxy_read_timeout 2s;
            quic_idle_timeout 8s; send_timeout 8s; client_body_timeout 8s;
            upstream app {{ {" ".join(f"server {backend} fail_timeout=1s;" for backend in self.backends)} }}
            upstream multiplexed {{ server {self.relay}; }}
            upstream secure {{ server 127.0.0.1:{self.relay.port2}; }}
            server {{
                listen @port; listen @port2 ssl; listen @port2 quic; http2 on; {self.certs()}
                status_zone all; add_header X-Version {self.version};
                {" ".join(f"location /{name}/ {{ {body} }}" for name, body in ROUTES.items())}
                location /upgrade {{ proxy_pass http://app; proxy_set_header Upgrade $http_upgrade; }}
                location /api/ {{ api /config/ write; }}
            }}"""

    @staticmethod
    def repeat(connection):
        with contextlib.suppress(OSError):
            while data := connection.read_some():
                connection.send(data)

    def answer(self, request):
        if "Upgrade" in request.headers:
            request.send(b"HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\n\r\n")
            self.repeat(request.connection)
            return request.close()
        start, size = map(int, request.path.split("/")[2:])
        body = request.body if request.method == "POST" else PATTERN[start:start + size]
        request.body = b""
        if random.random() >= self.troubles:
            return request.reply(body, chunked=bool(start % 2))
        whole = b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (len(body), body)
        request.send(whole[:random.randrange(len(whole))])
        time.sleep(random.choice([0, 0, 0, 3]))
        return request.close()

    def fetch(self, curl, protocol, route, start, size, uploads=False, stops_after=None):
        """Returns whether the whole body came. Whatever came must be right."""
        scheme, version = VERSIONS[protocol]
        expected, received = PATTERN[start:start + size], bytearray()

        def take(data):
            received.extend(data)
            return 0 if stops_after is not None and len(received) > stops_after else None

        curl.reset()
        port = self.server.port2 if scheme == "https" else self.server.port
        options = {pycurl.URL: self.server.url(f"/{route}/{start}/{size}", port, scheme), pycurl.HTTP_VERSION: version,
                   pycurl.SSL_VERIFYPEER: 0, pycurl.SSL_VERIFYHOST: 0, pycurl.WRITEFUNCTION: take, pycurl.PROXY: "",
                   pycurl.TIMEOUT: 40, pycurl.ACCEPT_ENCODING: "gzip",
                   **({pycurl.POSTFIELDS: expected} if uploads else {})}
        for option, value in options.items():
            curl.setopt(option, value)
        try:
            curl.perform()
            finished = True
        except pycurl.error as error:
            assert error.args[0] != pycurl.E_OPERATION_TIMEDOUT, f"{protocol} to {route} hangs: {error}"
            finished = False
        if curl.getinfo(pycurl.RESPONSE_CODE) != 200:
            return False
        assert expected.startswith(received), f"{protocol} to {route} gives wrong bytes"
        assert not finished or len(received) == size, f"{protocol} to {route} presents a cut body as complete"
        return finished

    def tunnel(self, upgrades, size):
        with connect(self.server.port if upgrades else self.server.port3) as client:
            if upgrades:
                client.send_request("GET", "/upgrade", None, {"Upgrade": "websocket", "Connection": "upgrade"})
                if client.read_head().status != 101:
                    return False
            for start in range(0, size, 30_000):
                client.send(piece := PATTERN[start:start + 30_000])
                assert client.read(len(piece)) == piece, "a tunnel gives wrong bytes"
            return True

    def visit(self, kind, until, tally):
        curl = pycurl.Curl()
        while time.monotonic() < until:
            size = random.choice([0, 1, 1000, 1000, 20_000, 70_000, 1_500_000])
            if kind in VERSIONS:
                whole = self.fetch(curl, kind, random.choice(list(ROUTES)), random.randrange(8), size,
                                   random.random() < 0.3,
                                   random.randrange(size + 1) if random.random() < 0.15 else None)
            else:
                try:
                    whole = self.tunnel(kind == "websocket", size)
                except (ConnectionError, ProtocolError):
                    whole = False
            tally[kind, whole] += 1
        curl.close()

    def load(self, seconds, each_second):
        """Runs every kind of client at once. Returns how many of each kind's exchanges were whole, and were not."""
        until, tally, failures = time.monotonic() + seconds, collections.Counter(), []

        def run(kind):
            try:
                self.visit(kind, until, tally)
            except BaseException as failure:
                failures.append(failure)

        threads = [threading.Thread(target=run, args=(kind,)) for kind in [*VERSIONS, *VERSIONS, "websocket", "stream"]]
        for thread in threads:
            thread.start()
        while time.monotonic() < until and not failures:
            each_second()
            for backend in self.backends:
                backend.requests.clear()
            time.sleep(max(0, min(1, until - time.monotonic())))
        for thread in threads:
            thread.join()
        if failures:
            raise failures[0]
        return tally

    def assert_healthy(self):
        """Once nothing is wrong any more, every pairing works again."""
        self.troubles = 0
        curl, deadline = pycurl.Curl(), time.monotonic() + 30
        for protocol in VERSIONS:
            for route in ROUTES:
                while not self.fetch(curl, protocol, route, 100, 5000):
                    assert time.monotonic() < deadline, f"{protocol} to {route} does not recover"
                    time.sleep(0.1)
        curl.close()


@pytest.fixture
def site(weir, origin, certs):
    needed = {"ssl", "http_v2", "http_v3", "http_gzip", "http_cache", "http_api", "stream_core"}
    if not needed <= built_modules():
        pytest.skip(f"needs {' '.join(sorted(needed - built_modules()))}")
    return Site(weir, origin, certs)


@pytest.fixture
def seconds():
    return float(os.environ.get("SOAK_SECONDS", 2))
