"""A proxy with every kind of listener and backend, and traffic through it whose bytes can all be checked."""
import collections
import contextlib
import functools
import io
import json
import os
import random
import threading
import time

import pycurl
import pytest
from harness import ROOT, ProtocolError, built_modules, connect, gateways
from harness.curl import perform
from harness.dns import NameServer

PATTERN = random.Random(1).randbytes(2_000_000)
PROTOCOLS = ("h1", "h1-tls", "h2", "h3")
ROUTES = {
    "buffered": "proxy_pass http://app;",
    "unbuffered": "proxy_pass http://app; proxy_buffering off; proxy_request_buffering off;",
    "h2": "proxy_pass http://multiplexed; proxy_http_version 2;",
    "h2-unbuffered": "proxy_pass http://multiplexed; proxy_http_version 2;"
                     "proxy_buffering off; proxy_request_buffering off;",
    "tls": "proxy_pass https://secure;",
    "fastcgi": f"fastcgi_pass gateway; include {ROOT}/conf/fastcgi_params;",
    "compressed": "proxy_pass http://app; gzip on; gzip_types *;",
    "cached": "proxy_pass http://app; proxy_cache store; proxy_cache_valid 1s; proxy_cache_lock on;"
              "proxy_cache_use_stale error updating; proxy_cache_background_update on;",
    "named": "proxy_pass http://$named;",
    "followed": "proxy_pass http://followed;",
}


class Site:
    """`troubles` is the share of requests at which a backend hangs or breaks off. With a `disk`, all that weir writes
    is there, and only a copy of the error log is not."""

    def __init__(self, weir, origin, certs, disk=None):
        self.troubles, self.version, self.routes = 0, 0, list(ROUTES)
        self.backends = [origin(self.answer) for _ in range(3)]
        self.gateway, self.echo = origin.tcp(self.answer_fastcgi), origin.tcp(self.repeat)
        self.names = NameServer(origin, "alias.test. 1 CNAME host.test.\nhost.test. 1 A 127.0.0.1\n" + "".join(
            f"_http._tcp.app.test. 1 SRV 1 1 {backend.port} host.test.\n" for backend in self.backends))
        self.certs, self.home = certs, disk.path if disk else "@dir"
        self.relay = weir(f"""server {{ listen @port; listen @port2 ssl; http2 on; {certs()} client_max_body_size 0;
            location / {{ proxy_pass http://{self.backends[0]}; proxy_request_buffering off; proxy_read_timeout 2s;
                }} }}""")
        logs = f"error_log logs/error.log warn; error_log {self.home}/error.log warn;" if disk else ""
        self.server = weir(self.http(), main=f"worker_processes 2; {logs}", log_level="warn",
                           stream=f"server {{ listen @port3; proxy_pass {self.echo}; proxy_half_close on; }}",
                           wrapper=disk.wrapper if disk else ())

    def http(self):
        self.version += 1
        return f"""client_max_body_size 0; access_log {self.home}/access.log combined buffer=8k;
            proxy_cache_path {self.home}/cache keys_zone=store:1m max_size=8m;
            client_body_temp_path {self.home}/bodies; proxy_temp_path {self.home}/responses;
            fastcgi_temp_path {self.home}/responses; proxy_read_timeout 2s; fastcgi_read_timeout 2s;
            quic_idle_timeout 8s; send_timeout 8s; client_body_timeout 8s;
            resolver {self.names} valid=10ms tries=4; resolver_timeout 1s;
            map $uri $named {{ default alias.test:{self.backends[0].port}; }}
            upstream app {{
                {" ".join(f"server {backend} fail_timeout=1s;" for backend in self.backends)}
                state {self.home}/state/app;
            }}
            upstream followed {{ server app.test service=http resolve fail_timeout=1s; }}
            upstream multiplexed {{ server {self.relay}; }}
            upstream secure {{ server 127.0.0.1:{self.relay.port2}; }}
            upstream gateway {{ server {self.gateway}; }}
            server {{
                listen @port sndbuf=64k; listen @port2 ssl; listen @port2 quic; http2 on; {self.certs()}
                status_zone all; add_header X-Version {self.version}; add_header X-Cache $upstream_cache_status;
                {" ".join(f"location /{name}/ {{ {body} }}" for name, body in ROUTES.items())}
                location /upgrade {{ proxy_pass http://app; proxy_set_header Upgrade $http_upgrade; }}
                location /api/ {{ api /config/ write; }}
            }}"""

    def edit(self, method, backend, **settings):
        return self.server.request(method, f"/api/http/upstreams/app/servers/{backend}",
                                   json.dumps(settings) if settings else None, {"Content-Type": "application/json"})

    @staticmethod
    def repeat(connection):
        with contextlib.suppress(OSError):
            while data := connection.read_some():
                connection.send(data)

    @staticmethod
    def break_off(connection, whole):
        connection.send(whole[:random.randrange(len(whole))])
        time.sleep(random.choice([0, 0, 0, 3]))
        random.choice([connection.close, connection.reset])()

    @staticmethod
    def body_for(method, path, upload):
        start, size = map(int, path.split("/")[2:])
        assert method != "POST" or upload == PATTERN[start:start + size], f"a backend gets wrong bytes for {path}"
        return PATTERN[start:start + size]

    def answer(self, request):
        if "Upgrade" in request.headers:
            request.send(b"HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\n\r\n")
            self.repeat(request.connection)
            return request.close()
        body, request.body = self.body_for(request.method, request.path, request.body), b""
        if random.random() >= self.troubles:
            return request.reply(body, chunked=random.random() < 0.5)
        return self.break_off(request.connection,
                              b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (len(body), body))

    def answer_fastcgi(self, connection):
        params, upload = gateways.read_fastcgi(connection)
        whole = gateways.fastcgi_response(
            b"Status: 200\r\n\r\n" + self.body_for(params["REQUEST_METHOD"], params["REQUEST_URI"], upload))
        if random.random() >= self.troubles:
            return connection.send(whole)
        return self.break_off(connection, whole)

    def fetch(self, curl, protocol, route, start, size, uploads=False, stops_after=None, dawdles=False):
        """Returns whether the whole body came. Whatever came must be right. The client leaves once it has sent and
        received `stops_after` bytes in all."""
        expected, received = PATTERN[start:start + size], bytearray()
        upload = io.BytesIO(expected)

        def has_had_enough():
            return stops_after is not None and upload.tell() + len(received) > stops_after

        def give(most):
            return pycurl.READFUNC_ABORT if has_had_enough() else upload.read(most)

        def take(data):
            if dawdles and not received:
                time.sleep(0.05)  # long enough for weir to turn to a temporary file
            received.extend(data)
            return 0 if has_had_enough() else None

        def rewind(offset, whence):
            upload.seek(offset, whence)

        posting = {"POST": 1, "POSTFIELDSIZE": size, "READFUNCTION": give, "SEEKFUNCTION": rewind} if uploads else {}
        try:
            perform(curl, self.server, protocol, f"/{route}/{start}/{size}", WRITEFUNCTION=take, ACCEPT_ENCODING="gzip",
                    **posting)
            finished = True
        except pycurl.error as error:
            assert error.args[0] != pycurl.E_OPERATION_TIMEDOUT, f"{protocol} to {route} hangs: {error}"
            finished = False
        if curl.getinfo(pycurl.RESPONSE_CODE) != 200:
            return False
        assert expected.startswith(received), f"{protocol} to {route} gives wrong bytes"
        assert not finished or len(received) == size, f"{protocol} to {route} presents a cut body as complete"
        return finished

    def tunnel(self, upgrades, size, stops_after):
        with connect(self.server.port if upgrades else self.server.port3) as client:
            if upgrades:
                head = b"GET /upgrade HTTP/1.1\r\nHost: a\r\nUpgrade: websocket\r\nConnection: upgrade\r\n\r\n"
                client.send(sent := head[:stops_after])
                if sent != head or client.read_head().status != 101:
                    return False
            for start in range(0, size, 30_000):
                client.send(piece := PATTERN[start:start + 30_000])
                if stops_after is not None and start + len(piece) > stops_after:
                    client.reset()
                    return False
                assert client.read(len(piece)) == piece, "a tunnel gives wrong bytes"
            return True

    def visit(self, kind, is_over, tally):
        curl = pycurl.Curl()
        while not is_over():
            size, uploads = random.choice([0, 1, 1000, 1000, 20_000, 70_000, 1_500_000]), random.random() < 0.3
            stops_after = random.randrange(size * (1 + uploads) + 1) if random.random() < 0.15 else None
            if kind in PROTOCOLS:
                whole = self.fetch(curl, kind, random.choice(self.routes), random.randrange(8), size, uploads,
                                   stops_after, dawdles=random.random() < 0.1)
            else:
                try:
                    whole = self.tunnel(kind == "websocket", size, stops_after)
                except (ConnectionError, ProtocolError):
                    whole = False
            tally[kind, whole] += 1
        curl.close()

    def load(self, seconds, each_second=lambda: None, until=lambda: True):
        """Runs every kind of client at once for this long, and then for up to a minute until the condition holds.
        Returns how many of each kind's exchanges were whole, and were not."""
        end, over, tally, failures = time.monotonic() + seconds, threading.Event(), collections.Counter(), []

        def run(kind):
            try:
                self.visit(kind, over.is_set, tally)
            except BaseException as failure:
                failures.append(failure)
                over.set()

        threads = [threading.Thread(target=run, args=(kind,)) for kind in [*PROTOCOLS * 2, "websocket", "stream"]]
        for thread in threads:
            thread.start()
        try:
            while not over.is_set() and (time.monotonic() < end or not until()):
                assert time.monotonic() < end + 60, "the load does not have the effect that the test is about"
                each_second()
                for backend in self.backends:
                    backend.requests.clear()
                over.wait(max(0.1, min(1, end - time.monotonic())))
        finally:
            over.set()
            for thread in threads:
                thread.join()
        if failures:
            raise failures[0]
        return tally

    def assert_healthy(self, uploads=True, size=5000):
        """Once nothing is wrong with the backends any more, every pairing works again."""
        self.troubles = 0
        curl, deadline = pycurl.Curl(), time.monotonic() + 30
        for protocol in PROTOCOLS:
            for route in ROUTES:
                while not self.fetch(curl, protocol, route, 100, size, uploads and route != "cached"):
                    assert time.monotonic() < deadline, f"{protocol} to {route} does not recover"
                    time.sleep(0.1)
                    curl.close()
                    curl = pycurl.Curl()
        curl.close()


@pytest.fixture
def make_site(weir, origin, certs):
    needed = {"ssl", "http_v2", "http_v3", "http_gzip", "http_cache", "http_fastcgi", "http_api", "upstream_state",
              "stream_core"}
    if not needed <= built_modules():
        pytest.skip(f"needs {' '.join(sorted(needed - built_modules()))}")
    return functools.partial(Site, weir, origin, certs)


@pytest.fixture
def site(make_site):
    return make_site()


@pytest.fixture
def seconds():
    return float(os.environ.get("SOAK_SECONDS", 1))
