"""Verifying clients, and keeping them to the server that did."""

import hashlib
import threading
import urllib.parse

import pytest
from cryptography.hazmat.primitives import serialization

from harness import hangs, replies

pytestmark = [pytest.mark.modules("ssl"), pytest.mark.any_engine]


@pytest.fixture
def verifying(certs):
    return f"""{certs()} ssl_verify_client on; ssl_client_certificate {certs.ca.cert};
               error_page 495 496 = /why; location = /why {{ return 403 $ssl_client_verify; }}"""


def test_variables(weir, certs, client, verifying):
    names = ("verify", "s_dn", "i_dn_legacy", "serial", "fingerprint", "fingerprint_sha256", "v_remain", "escaped_cert")
    server = weir(f"""server {{ listen @port ssl; {verifying}
        location / {{ return 200 "{"|".join("$ssl_client_" + name for name in names)}"; }} }}""")
    ann = certs("ann\r\nX: y", names=(), days=10.5)
    der = ann.x509.public_bytes(serialization.Encoding.DER)
    values = dict(zip(names, server.get("/", tls=client(certificate=ann)).text.split("|")))
    assert int(values.pop("serial"), 16) == ann.x509.serial_number
    assert urllib.parse.unquote(values.pop("escaped_cert")) == ann.cert.read_text()
    assert values == {"verify": "SUCCESS", "s_dn": r"CN=ann\0D\0AX: y", "i_dn_legacy": "/CN=weir test CA",
                      "fingerprint": hashlib.sha1(der).hexdigest(), "v_remain": "10",
                      "fingerprint_sha256": hashlib.sha256(der).hexdigest()}


def test_verdicts(weir, certs, client, verifying):
    revoked, stranger = certs("revoked"), certs.authority("stranger")
    server = weir(f"""
        server {{ listen @port ssl; {verifying} ssl_crl {certs.crl(revoked)}; location / {{ return 200 in; }} }}
        server {{ listen @port2 ssl; {verifying} ssl_verify_tolerate_expired on; location / {{ return 200 in; }} }}""")

    def verdict(certificate, port=server.port):
        return server.get("/", port=port, tls=client(certificate=certificate)).text

    assert verdict(certs("ann")) == "in"
    assert verdict(None) == "NONE"
    assert verdict(revoked) == "FAILED:certificate revoked"
    assert verdict(certs("late", days=-1)) == "FAILED:certificate has expired"
    assert verdict(certs("late", days=-1), server.port2) == "in"
    assert verdict(certs("late", days=-1, issuer=stranger), server.port2).startswith("FAILED:unable to")
    forged = certs("late", days=-1, issuer=certs.authority("weir test CA", issuer=stranger))
    assert verdict(forged, server.port2).startswith("FAILED:")


@pytest.mark.parametrize("version", ["TLSv1_2", "TLSv1_3"])
@pytest.mark.parametrize("tickets", ["on", "off"])
def test_no_way_into_another_verifying_server(weir, certs, client, visit, version, tickets):
    other = certs.authority("other CA")
    server = weir(f"""{certs()} ssl_session_cache shared:s:1m; ssl_session_tickets {tickets}; ssl_verify_client on;
        ssl_client_certificate {certs.ca.cert}; add_header Reused $ssl_session_reused always;
        server {{ listen @port ssl; server_name staff; return 200; }}
        server {{ listen @port; server_name twin; return 200; }}
        server {{ listen @port; server_name open; ssl_verify_client off; return 200; }}
        server {{ listen @port; server_name vault; ssl_client_certificate {other.cert}; return 200; }}""")
    context = client(version, certs("ann"))
    staff, public = visit(server, context, sni="staff"), visit(server, context, sni="open")
    assert staff.status == public.status == 200
    assert visit(server, context, staff.session, sni="staff").headers["Reused"] == "r"
    for sni in ("staff", "open", None):
        assert visit(server, context, sni=sni, host="vault").status == 421
    assert visit(server, context, sni="staff", host="twin").status == 421
    assert visit(server, context, sni="open", host="unknown").status == 421
    assert visit(server, context, sni="staff", host="open").status == 200
    for session in (staff.session, public.session):
        response = visit(server, context, session, sni="vault")
        assert (response.status, response.headers["Reused"]) == (400, ".")
    assert visit(server, context, staff.session, sni="twin").headers["Reused"] == "."


def test_a_new_crl_ends_connections_and_sessions(weir, certs, client, visit, verifying):
    ann = certs("ann")
    server = weir(f"server {{ listen @port ssl; {verifying} ssl_crl crl; location / {{ return 200 in; }} }}",
                  files={"crl": certs.crl().read_bytes()})
    context = client(certificate=ann)
    session = visit(server, context).session
    kept = server.connect(tls=context)
    server.reload()
    assert kept.get("/").text == "in"
    server.reload(files={"crl": certs.crl(ann).read_bytes()})
    assert kept.closed()
    assert visit(server, context, session).text == "FAILED:certificate revoked"


def test_ocsp(weir, certs, client, visit, verifying, responder):
    good, revoked, unknown = (certs(name, ocsp=responder.url) for name in ("good", "revoked", "unknown"))
    responder.good, responder.revoked = [good], [revoked]
    server = weir(f"""ssl_ocsp on;
        server {{ listen @port ssl; {verifying} location / {{ return 200 in; }} }}
        server {{ listen @port2 ssl; {verifying} ssl_ocsp_cache shared:o:1m; location / {{ return 200 in; }} }}""")
    context = client(certificate=good)
    first = visit(server, context)
    assert first.text == visit(server, context, port=server.port2).text == "in"
    assert visit(server, client("TLSv1_2", revoked)).text == "FAILED:certificate revoked"
    assert visit(server, client(certificate=unknown)).text == "FAILED:certificate status unknown"
    responder.good, responder.revoked = [], [good]
    assert visit(server, context, first.session).text == "FAILED:certificate revoked"
    server.reload()
    assert visit(server, context, port=server.port2).text == "in"
    responder.good, responder.revoked, responder.signer = [good], [], certs("impostor")
    assert visit(server, context).text == "FAILED:certificate status request failed"


def test_a_broken_responder_admits_nobody_and_stalls_nobody_else(weir, origin, certs, client, verifying):
    broken = origin(hangs)
    server = weir(f"""
        server {{ listen @port ssl; {verifying} ssl_ocsp leaf; ssl_ocsp_responder http://{broken};
                  location / {{ return 200 in; }} }}
        server {{ listen @port2 ssl; {certs()} return 200; }}""")
    context = client(certificate=certs("ann"))
    waiting = server.connect(tls=context).send_request("GET")
    server.connect(tls=context).close()
    broken.wait_requests(1)
    assert server.get("/", port=server.port2, tls=context).status == 200
    broken.drop_connections()
    assert waiting.response().text == "FAILED:certificate status request failed"
    for broken.handler in (replies("not DER"), replies("", 500), replies("x" * 100000)):
        assert server.get("/", tls=context).text == "FAILED:certificate status request failed"


@pytest.mark.threads
@pytest.mark.parametrize("before, after", [("off", "on"), ("optional", "on"), ("on", "off")])
def test_changed_verification_closes_connections_after_their_request(weir, origin, certs, client, before, after):
    released = threading.Event()
    backend = origin(lambda request: released.wait(60) and request.reply("late"))

    def http(verify):
        return f"""{certs()} ssl_client_certificate {certs.ca.cert};
            server {{ listen @port ssl; ssl_verify_client {verify};
                      location / {{ return 200 in; }} location /held {{ proxy_pass http://{backend}; }} }}
            server {{ listen @port2 ssl; return 200 other; }}"""

    server = weir(http(before), main="worker_processes 2;")
    context = client(certificate=certs("ann"))
    idle, busy, other = (server.connect(port, tls=context) for port in (server.port, server.port, server.port2))
    assert (idle.get("/").text, other.get("/").text) == ("in", "other")
    busy.send_request("GET", "/held")
    backend.wait_requests()
    server.reload(http(after))
    released.set()
    assert idle.closed()
    assert busy.response().text == "late" and busy.closed()
    assert other.get("/").text == "other"


@pytest.mark.parametrize("settings", ["", "ssl_session_tickets off; ssl_session_cache shared:s:1m;"])
@pytest.mark.parametrize("version", ["TLSv1_2", "TLSv1_3"])
def test_ocsp_lets_a_client_return_whose_session_lacks_its_intermediate(weir, certs, client, visit, verifying,
                                                                        responder, settings, version):
    responder.issuer = responder.signer = certs.authority("middle", issuer=certs.ca)
    responder.good = [ann] = [certs("ann", issuer=responder.issuer)]
    server = weir(f"""ssl_ocsp leaf; ssl_ocsp_responder {responder.url}; ssl_ocsp_cache shared:o:1m; {settings}
        server {{ listen @port ssl; {verifying} location / {{ return 200 in; }} }}""")
    context = client(version, ann)
    first = visit(server, context)
    assert first.text == visit(server, context, first.session).text == "in"
