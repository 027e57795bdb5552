"""A session ticket travels in the clear, so it must prove nothing without its key."""

import hashlib
import struct

import pytest
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509 import load_pem_x509_certificate

from harness.http3 import Http3
from harness.quic import APPLICATION, HANDSHAKE, Reader, expand, extract, numbers, vector

pytestmark = [pytest.mark.any_engine, pytest.mark.modules("http_v3", "http_rewrite")]


class Visitor(Http3):
    """Answers a request for a certificate, and may show a ticket, whose key it lacks, as one that is too old."""

    def __init__(self, port, certificate=None, ticket=None):
        self.certificate, self.shown = certificate, ticket
        super().__init__(port)

    def _hello(self, *arguments):
        body = super()._hello(*arguments)[4:]
        fixed, extensions = body[:41], body[43:] + struct.pack("!H", 45) + vector(2, b"\1\1")
        if self.shown:
            offset, ticket = self.shown
            identity = vector(2, ticket) + struct.pack("!I", offset ^ 1 << 31)
            extensions += struct.pack("!H", 41) + vector(2, vector(2, identity) + vector(2, vector(1, bytes(32))))
        return b"\1" + vector(3, fixed + vector(2, extensions))

    def _credentials(self, before):
        if not self.certificate:
            return b"\x0b" + vector(3, bytes(4))
        der = load_pem_x509_certificate(self.certificate.cert.read_bytes()).public_bytes(serialization.Encoding.DER)
        listed = b"\x0b" + vector(3, b"\0" + vector(3, vector(3, der) + bytes(2)))
        signed = b" " * 64 + b"TLS 1.3, client CertificateVerify\0" + hashlib.sha256(before + listed).digest()
        key = serialization.load_pem_private_key(self.certificate.key.read_bytes(), None)
        return listed + b"\x0f" + vector(3, b"\4\3" + vector(2, key.sign(signed, ec.ECDSA(hashes.SHA256()))))

    def send(self, frames, level=APPLICATION, size=0):
        if level == HANDSHAKE and frames[0] == 6:
            before = self.transcript + self.crypto[HANDSHAKE].data
            flight = self._credentials(before)
            key = expand(self.keys[HANDSHAKE][0].secret, b"finished")
            flight += b"\x14" + vector(3, extract(key, hashlib.sha256(before + flight).digest()))
            frames = numbers(6, 0, len(flight)) + flight
        super().send(frames, level, size)

    def visit(self):
        """Returns the answer, and the ticket that came with it, if any."""
        try:
            answer, message = self.request(), self._messages(APPLICATION).get(4)
        finally:
            self.leave()
        if not message:
            return answer, None
        reader = Reader(message)
        _, offset, _ = reader.take(4), int.from_bytes(reader.take(4), "big"), reader.vector(1)
        return answer, (offset, reader.vector(2))


@pytest.mark.parametrize("mode, status", [("on", 400), ("optional", 204)])
def test_an_overheard_ticket_lends_no_certificate(weir, site, certs, mode, status):
    server = weir(site(f"""ssl_verify_client {mode}; ssl_client_certificate {certs.ca.cert};
        add_header x $ssl_client_verify:$ssl_client_s_dn always; return 204;"""))
    answer, ticket = Visitor(server.port, certs("owner")).visit()
    assert answer.headers["x"] == "SUCCESS:CN=owner" and ticket
    answer, renewed = Visitor(server.port, ticket=ticket).visit()
    assert (answer.status, answer.headers["x"], renewed) == (status, "NONE:", None)
    assert Visitor(server.port, certs("other"), ticket).visit()[0].headers["x"] == "SUCCESS:CN=other"
