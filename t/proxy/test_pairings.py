"""Seeded properties: bodies cross between any two protocols unchanged, and a response parses alike in any pieces."""
import fcntl
import io
import os
import random
import termios
import time

import hpack
import pycurl
import pytest
from harness import ROOT, built_modules, chunked, gateways, http2
from harness.curl import VERSIONS, perform

SEED = os.environ.get("PAIRING_SEED", "1")
PATTERN = random.Random(SEED).randbytes(700_000)
NEEDS = {"h1-tls": {"ssl"}, "h2": {"ssl", "http_v2"}, "h3": {"http_v3"}}
MODULES = {"http": "http_proxy", "https": "ssl", "h2": "http_v2", "fastcgi": "http_fastcgi", "uwsgi": "http_uwsgi",
           "scgi": "http_scgi", "memcached": "http_memcached"}


def kinds(*names):
    return pytest.mark.parametrize("kind", [pytest.param(name, marks=pytest.mark.modules(MODULES[name]))
                                            for name in names])


def passing(kind, address):
    if kind in gateways.READERS:
        return f"include {ROOT}/conf/{kind}_params; {kind}_pass {address};"
    if kind == "memcached":
        return f"set $memcached_key key; memcached_pass {address};"
    scheme = "https" if kind == "https" else "http"
    return f"proxy_pass {scheme}://{address}; proxy_http_version {2 if kind == 'h2' else 1.1};"


class Application:
    """Keeps each request's body, and answers /ROUTE/START/SIZE with that part of the pattern. An odd start asks for
    a response that does not announce its length."""

    def __init__(self, origin, certs, kind):
        self.kind, self.bodies = kind, []
        if kind in ("http", "https"):
            self.origin = origin(self.over_http1, tls=certs.server(certs()) if kind == "https" else None)
        else:
            self.origin = origin.tcp(self.over_http2 if kind == "h2" else self.over_gateway)

    def answer(self, path, body):
        self.bodies.append(body)
        start, size = map(int, path.split("/")[2:])
        return PATTERN[start:start + size], {} if start % 2 else {"content-length": str(size)}

    def over_http1(self, request):
        body, fields = self.answer(request.path, request.body)
        request.reply(body if fields else [body[at:at + 50_001] for at in range(0, len(body), 50_001)])

    def over_http2(self, connection):
        peer = http2.Server(connection, {http2.WINDOW: 1 << 30})
        peer.widen(None, 1 << 30)
        stream = peer.finish(peer.request())
        body, fields = self.answer(stream.headers[":path"], stream.body)
        peer.send_fields(stream, {":status": "200", **fields})
        sent = 0
        while sent < len(body):
            room = peer.until(lambda: min(65535 + peer[0].credit,
                                          peer.settings.get(http2.WINDOW, 65535) + stream.credit) - sent)
            peer.send_data(stream, piece := body[sent:sent + room])
            sent += len(piece)
        peer.send_data(stream, b"", end=True)
        connection.read_all()

    def over_gateway(self, connection):
        params, body = gateways.READERS[self.kind](connection)
        body, fields = self.answer(params["REQUEST_URI"], body)
        output = b"Status: 200 OK\r\n" + (b"Content-Length: %d\r\n" % len(body) if fields else b"") + b"\r\n" + body
        connection.send(gateways.fastcgi_response(output) if self.kind == "fastcgi" else output)


def sizes(chance):
    """Nothing, little, about the size of a buffer, frame or record, and many of those."""
    return chance.sample([0, chance.randrange(1, 2000), chance.choice([16384, 65528, 65536]) + chance.randint(-1, 1),
                          chance.randrange(200_000, 600_000)], 4)


@kinds("http", "https", "h2", "fastcgi", "uwsgi", "scgi")
def test_bodies_cross_every_pairing_exactly(weir, origin, certs, kind):
    app, prefix = Application(origin, certs, kind), kind if kind in gateways.READERS else "proxy"
    clients = [client for client in VERSIONS if NEEDS.get(client, set()) <= built_modules()]
    listens = {"h1-tls": f"listen @port2 ssl; {certs()}", "h2": "http2 on;", "h3": "listen @port2 quic;"}
    locations = "".join(f"""location /{switch}/ {{
        {passing(kind, app.origin)} {prefix}_buffering {switch}; {prefix}_request_buffering {switch}; }}"""
                        for switch in ("on", "off"))
    server = weir(f"server {{ listen @port; {' '.join(listens.get(client, '') for client in clients)} {locations} }}")
    chance, curl = random.Random(SEED + kind), pycurl.Curl()
    for client, switch in ((client, switch) for client in clients for switch in ("on", "off")):
        for up, down in zip(sizes(chance), sizes(chance)):
            start, upload, received = chance.randrange(1000), chance.randbytes(up), io.BytesIO()
            length = up if client == "h1.0" or chance.random() < 0.5 else -1
            perform(curl, server, client, f"/{switch}/{start}/{down}", UPLOAD=1, READDATA=io.BytesIO(upload),
                    INFILESIZE=length, HTTPHEADER=["Expect:"], WRITEDATA=received, FAILONERROR=1)
            are_exact = app.bodies.pop() == upload, received.getvalue() == PATTERN[start:start + down]
            assert are_exact == (True, True), (client, switch, up, length, start, down)
    curl.close()


BODY = b"one\r\n\r\n0\r\nEND\r\ntwo"
CGI = b"Status: 201 Made\r\nX-A: b\nX-Empty:\r\n\r\n" + BODY


def frames():
    encode = hpack.Encoder().encode
    hints, block = encode([(":status", "103"), ("link", "</a>")]), encode([(":status", "201"), ("x-a", "b")])
    return b"".join([http2.frame(http2.SETTINGS), http2.frame(http2.HEADERS, http2.END_HEADERS, 1, hints),
                     http2.frame(http2.HEADERS, 0, 1, block[:3]),
                     http2.frame(http2.CONTINUATION, http2.END_HEADERS, 1, block[3:]),
                     http2.frame(http2.DATA, http2.PADDED, 1, b"\2" + BODY[:5] + bytes(2)),
                     http2.frame(http2.DATA, 0, 1, BODY[5:]),
                     http2.frame(http2.HEADERS, http2.END_HEADERS | http2.END_STREAM, 1, encode([("x-sum", "7")]))])


RESPONSES = {
    "http": b"HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\nHTTP/1.1 201 Made\r\nX-A: b\n"
            b"Transfer-Encoding: chunked\r\n\r\n5;x=y\r\n%s\r\n" % BODY[:5] + chunked(BODY[5:], trailers={"X-Sum": 7}),
    "h2": frames(),
    "fastcgi": gateways.record(gateways.STDERR, b"a note") + gateways.fastcgi_response(CGI, 13),
    "uwsgi": b"HTTP/1.1 201 Made\r\nX-A: b\r\nContent-Length: %d\r\n\r\n%s" % (len(BODY), BODY),
    "scgi": CGI,
    "memcached": b"VALUE key 0 %d\r\n%s\r\nEND\r\n" % (len(BODY), BODY),
}


def send_apart(connection, data, cuts):
    """A unix socket tells when its peer has read all that it was sent, so no two pieces arrive together."""
    for start, end in zip([0, *cuts], [*cuts, len(data)]):
        connection.send(data[start:end])
        while any(fcntl.ioctl(connection.socket, termios.TIOCOUTQ, bytes(4))):
            time.sleep(0.0001)


@kinds(*RESPONSES)
def test_any_split_of_a_response_parses_alike(weir, origin, scratch, kind):
    data, chance, plan = RESPONSES[kind], random.Random(SEED), []

    def answers(connection):
        if kind == "h2":
            connection.read(len(http2.PREFACE))
            while (header := connection.read(9))[3] != http2.HEADERS:
                connection.read(int.from_bytes(header[:3], "big"))
        else:
            gateways.READERS.get(kind, lambda _: connection.read_until(b"\n"))(connection)
        send_apart(connection, data, plan.pop())
        if kind == "h2":
            connection.read_all()

    def seen(cuts):
        plan.append(cuts)
        response = client.get("/")
        fields = [field for field in response.headers.items() if field[0] != "Date"]
        return (response.body, response.status, response.reason, fields, response.trailers.items(),
                [hint.headers.items() for hint in response.interim])

    backend = origin.tcp(answers, unix=scratch.dir / "socket")
    server = weir(f"""server {{ listen @port; early_hints 1; proxy_pass_trailers on;
        location / {{ {passing(kind, backend)} }} }}""")
    client, places = server.connect(), range(1, len(data))
    whole = seen([])
    assert whole[:2] == (BODY, 200 if kind == "memcached" else 201)
    splits = [places, *([place] for place in places), *(sorted(chance.sample(places, 6)) for _ in range(10))]
    for cuts in splits:
        assert seen(list(cuts)) == whole, cuts
    assert server.log.count('stderr: "a note"') == (len(splits) + 1 if kind == "fastcgi" else 0)
