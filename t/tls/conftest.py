"""Clients and responders that the TLS tests share."""

import base64
import itertools
import ssl
import urllib.parse

import pytest

from harness import run


@pytest.fixture
def s_client():
    """Sends one request with `openssl s_client`, and returns all that it printed."""
    def request(server, *options, port=None, request="GET / HTTP/1.0\r\n\r\n"):
        command = ["openssl", "s_client", "-connect", f"127.0.0.1:{port or server.port}", "-ign_eof", *options]
        return run(command, input=request, check=False).output

    return request


@pytest.fixture
def client(certs):
    """A context for one TLS version that does not check the server's name."""
    def make(version="TLSv1_3", certificate=None, alpn=()):
        context = certs.client(certificate, alpn, verify=False)
        context.minimum_version = context.maximum_version = ssl.TLSVersion[version]
        return context

    return make


@pytest.fixture
def visit():
    """Makes one request on a new connection. The response has the `session` to resume."""
    def get(server, context, session=None, sni=None, host=None, port=None):
        with server.connect(port).start_tls(context, sni, session) as connection:
            response = connection.get("/", {"Host": host or sni or "localhost"})
            response.session = connection.socket.session
            return response

    return get


@pytest.fixture
def bulky(certs):
    """A certificate that its names make about this many bytes long."""
    return lambda size: certs("bulky", names=[f"{'x' * 40}.{number:07}" for number in range((size - 300) // 50)])


class Responder:
    """`openssl ocsp` behind a loopback port. It knows the certificates in `good` and `revoked`."""

    def __init__(self, origin, scratch, signer):
        self.scratch, self.issuer, self.signer = scratch, signer, signer
        self.good, self.revoked = [], []
        self.numbers = itertools.count()
        self.origin = origin(self.handle)
        self.url = f"http://{self.origin}/ocsp"

    def respond(self, *source):
        number = next(self.numbers)
        rows = [("V", "", certificate) for certificate in self.good]
        rows += [("R", "200101000000Z", certificate) for certificate in self.revoked]
        index = self.scratch.write(f"{number}.index", "".join(
            f"{state}\t491231000000Z\t{date}\t{self.serial(certificate)}\tunknown\t/CN={row}\n"
            for row, (state, date, certificate) in enumerate(rows)))
        output = self.scratch.dir / f"{number}.response"
        run(["openssl", "ocsp", "-index", index, "-CA", self.issuer.cert, "-rsigner", self.signer.cert,
             "-rkey", self.signer.key, "-ndays", "1", "-noverify", "-respout", output, *source])
        return output.read_bytes()

    def about(self, certificate):
        return self.respond("-issuer", self.issuer.cert, "-cert", certificate.cert, "-no_nonce")

    def handle(self, request):
        question = base64.b64decode(urllib.parse.unquote(request.target.removeprefix("/ocsp/")))
        path = self.scratch.write(f"{next(self.numbers)}.request", question)
        request.reply(self.respond("-reqin", path), headers={"Content-Type": "application/ocsp-response"})

    @staticmethod
    def serial(certificate):
        digits = f"{certificate.x509.serial_number:X}"
        return "0" * (len(digits) % 2) + digits


@pytest.fixture
def responder(origin, scratch, certs):
    return Responder(origin, scratch, certs.ca)
