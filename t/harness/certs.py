"""Certificates made on first use and kept for the rest of the run."""

import datetime
import ipaddress
import ssl
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Optional, Sequence

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.x509.oid import AuthorityInformationAccessOID, NameOID

from .workspace import LOOPBACK, Workspace

PEM = serialization.Encoding.PEM


@dataclass(frozen=True, eq=False)
class Certificate:
    cert: Path  # followed by its intermediates
    key: Path
    x509: Any
    private_key: Any
    issuer: Optional["Certificate"]

    def directives(self, prefix: str = "ssl") -> str:
        return f"{prefix}_certificate {self.cert}; {prefix}_certificate_key {self.key};"

    def __str__(self) -> str:
        return self.directives()


def days_from_now(days: float) -> datetime.datetime:
    return datetime.datetime.now(datetime.timezone.utc) + datetime.timedelta(days=days)


def alternative_name(name: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(name))
    except ValueError:
        return x509.DNSName(name)


class Certificates(Workspace):
    """The `certs` fixture."""

    def __init__(self) -> None:
        super().__init__()
        self._made: dict[tuple[object, ...], Certificate] = {}
        self._files = 0

    @property
    def ca(self) -> Certificate:
        return self.authority("weir test CA")

    def authority(self, name: str, issuer: Optional[Certificate] = None) -> Certificate:
        """A root, or with `issuer` an intermediate."""
        return self._cached(name, (), "ec", issuer, 30, None, True)

    def __call__(self, name: str = "localhost", names: Optional[Sequence[str]] = None, key: str = "ec",
                 issuer: Optional[Certificate] = None, days: float = 30, ocsp: Optional[str] = None) -> Certificate:
        """A certificate for a server or a client. Negative `days` give one that has expired."""
        if names is None:
            names = (name, LOOPBACK, "::1") if name == "localhost" else (name,)
        return self._cached(name, tuple(names), key, issuer or self.ca, days, ocsp, False)

    def _cached(self, *recipe: Any) -> Certificate:
        if recipe not in self._made:
            self._made[recipe] = self._make(*recipe)
        return self._made[recipe]

    def _save(self, suffix: str, content: bytes) -> Path:
        self._files += 1
        return self.write(f"{self._files}.{suffix}", content)

    def _make(self, name: str, names: Sequence[str], kind: str, issuer: Optional[Certificate], days: float,
              ocsp: Optional[str], is_authority: bool) -> Certificate:
        key: Any = rsa.generate_private_key(65537, 2048) if kind == "rsa" else ec.generate_private_key(ec.SECP256R1())
        subject = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])
        builder = x509.CertificateBuilder(issuer.x509.subject if issuer else subject, subject, key.public_key(),
                                          x509.random_serial_number())
        builder = builder.not_valid_before(days_from_now(min(days, 0) - 1)).not_valid_after(days_from_now(days))
        builder = builder.add_extension(x509.BasicConstraints(is_authority, None), True)
        if names:
            builder = builder.add_extension(x509.SubjectAlternativeName(map(alternative_name, names)), False)
        if ocsp:
            access = x509.AccessDescription(AuthorityInformationAccessOID.OCSP, x509.UniformResourceIdentifier(ocsp))
            builder = builder.add_extension(x509.AuthorityInformationAccess([access]), False)
        signed = builder.sign(issuer.private_key if issuer else key, hashes.SHA256())
        chain = signed.public_bytes(PEM) + (issuer.cert.read_bytes() if issuer and issuer.issuer else b"")
        secret = key.private_bytes(PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        return Certificate(self._save("crt", chain), self._save("key", secret), signed, key, issuer)

    def crl(self, *revoked: Certificate, issuer: Optional[Certificate] = None) -> Path:
        issuer = issuer or self.ca
        builder = x509.CertificateRevocationListBuilder().issuer_name(issuer.x509.subject)
        builder = builder.last_update(days_from_now(-1)).next_update(days_from_now(30))
        for certificate in revoked:
            entry = x509.RevokedCertificateBuilder().serial_number(certificate.x509.serial_number)
            builder = builder.add_revoked_certificate(entry.revocation_date(days_from_now(-1)).build())
        return self._save("crl", builder.sign(issuer.private_key, hashes.SHA256()).public_bytes(PEM))

    def client(self, certificate: Optional[Certificate] = None, alpn: Sequence[str] = (),
               verify: bool = True) -> ssl.SSLContext:
        """A client's context that trusts `ca`."""
        context = self._context(ssl.PROTOCOL_TLS_CLIENT, certificate, alpn)
        context.check_hostname = verify
        context.verify_mode = ssl.CERT_REQUIRED if verify else ssl.CERT_NONE
        return context

    def server(self, certificate: Optional[Certificate] = None, alpn: Sequence[str] = (),
               verify: bool = False) -> ssl.SSLContext:
        """A backend's context; with `verify` it demands a certificate from `ca`."""
        context = self._context(ssl.PROTOCOL_TLS_SERVER, certificate or self(), alpn)
        context.verify_mode = ssl.CERT_REQUIRED if verify else ssl.CERT_NONE
        return context

    def _context(self, protocol: int, certificate: Optional[Certificate], alpn: Sequence[str]) -> ssl.SSLContext:
        context = ssl.SSLContext(protocol)
        context.load_verify_locations(self.ca.cert)
        if certificate:
            context.load_cert_chain(certificate.cert, certificate.key)
        if alpn:
            context.set_alpn_protocols(alpn)
        return context
