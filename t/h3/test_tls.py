"""The ssl_* directives and variables under QUIC."""

import pytest

from harness import replies, run
from harness.http3 import curl, gtlsclient
from harness.quic import HANDSHAKE

pytestmark = [pytest.mark.any_engine, pytest.mark.modules("http_v3", "http_rewrite")]

ONLY_TLS13 = "--ciphers=NORMAL:-VERS-ALL:+VERS-TLS1.3"


def visit(server, *options, port=None):
    """Keeps the session for the next visit."""
    return gtlsclient(port or server.port, f"--session-file={server.dir}/session", f"--tp-file={server.dir}/limits",
                      *options)


def identity(certificate):
    return f"--cert={certificate.cert}", f"--key={certificate.key}"


def test_sni_chooses_the_certificate(weir, site, certs):
    named = certs("b.example")
    server = weir(site("return 200 first;")
                  + site("server_name b.example; return 200 $ssl_server_name;", certificate=named)
                  + site("server_name c.example; return 200 variable;", certificate="""
                    ssl_certificate @dir/$ssl_server_name.crt; ssl_certificate_key @dir/$ssl_server_name.key;"""),
                  files={"c.example.crt": certs("c.example").cert.read_bytes(),
                         "c.example.key": certs("c.example").key.read_bytes()})
    answers = [curl(server.port, "/", certs.ca, name).text for name in ("localhost", "b.example", "c.example")]
    assert answers == ["first", "b.example", "variable"]


@pytest.mark.parametrize("signature", ["ECDSA-SECP256R1-SHA256", "RSA-PSS-RSAE-SHA384"])
def test_the_client_picks_among_several_certificates(weir, site, certs, signature):
    server = weir(site(f"{certs(key='rsa')} return 204;"))
    assert "[:status: 204]" in gtlsclient(server.port, f"{ONLY_TLS13}:-SIGN-ALL:+SIGN-{signature}", "/")


def test_ciphers_and_groups_are_followed(weir, site):
    server = weir(site("""ssl_conf_command Ciphersuites TLS_CHACHA20_POLY1305_SHA256; ssl_ecdh_curve secp384r1;
        ssl_key_log keys; add_header x "$ssl_protocol $ssl_cipher $ssl_curve $ssl_alpn_protocol"; return 204;"""))
    assert "[x: TLSv1.3 TLS_CHACHA20_POLY1305_SHA256 secp384r1 h3]" in gtlsclient(server.port, "/")
    assert "CLIENT_TRAFFIC_SECRET_0 " in server.read("keys")
    assert ":status" not in gtlsclient(server.port, f"{ONLY_TLS13}:-CIPHER-ALL:+AES-128-GCM", "/")
    assert ":status" not in gtlsclient(server.port, "--groups=-GROUP-ALL:+GROUP-X25519", "/")


def test_a_handshake_can_be_rejected(weir, site, h3):
    server = weir(site("", certificate="ssl_reject_handshake on;") + site("server_name localhost; return 204;"))
    assert h3(server, sni="other", shake=False).closed() == 0x170
    assert h3(server).request().status == 204


def test_a_staple_goes_with_the_certificate(weir, site, certs, scratch, h3):
    staple = scratch.dir / "staple"
    run(["openssl", "ocsp", "-index", scratch.write("index", ""), "-CA", certs.ca.cert, "-rsigner", certs.ca.cert,
         "-rkey", certs.ca.key, "-issuer", certs.ca.cert, "-cert", certs().cert, "-noverify", "-respout", staple])
    connection = h3(weir(site(f"ssl_stapling on; ssl_stapling_file {staple};")))
    assert staple.read_bytes() in connection.crypto[HANDSHAKE].data


def test_client_certificates_are_verified(weir, site, certs):
    good, revoked = certs("good"), certs("revoked")
    server = weir(site(f"""ssl_verify_client on; ssl_client_certificate {certs.ca.cert}; ssl_crl {certs.crl(revoked)};
        add_header x "$ssl_session_reused $ssl_client_verify $ssl_client_s_dn" always; return 204;"""))
    assert "[:status: 400]" in gtlsclient(server.port, "/")
    for bad in (revoked, certs("expired", days=-1)):
        trace = gtlsclient(server.port, *identity(bad), "/")
        assert "[:status: 400]" in trace and "FAILED:certificate" in trace
    assert "[x: . SUCCESS CN=good]" in visit(server, *identity(good), "/")
    assert "[x: r SUCCESS CN=good]" in visit(server, "--disable-early-data", "/")


def test_an_unanswered_ocsp_check_refuses_the_client(weir, site, certs, origin):
    responder = origin(replies("", 500))
    server = weir(site(f"""ssl_verify_client on; ssl_client_certificate {certs.ca.cert}; ssl_ocsp leaf;
        ssl_ocsp_responder http://{responder}; return 204;"""))
    assert "[:status: 400]" in gtlsclient(server.port, *identity(certs("good")), "/")
    assert responder.requests


def test_a_reload_that_asks_for_certificates_closes_connections(weir, site, certs, h3):
    server = weir(site("return 204;"))
    connection = h3(server)
    connection.request()
    server.reload(site(f"ssl_verify_client on; ssl_client_certificate {certs.ca.cert};"))
    assert connection.closed() == 0x100


@pytest.mark.parametrize("settings, mark", [("", "r"), ("ssl_session_tickets off;", "."),
                                            ("ssl_session_tickets off; ssl_session_cache shared:s:1m;", "r")])
def test_sessions_resume_across_a_reload(weir, site, settings, mark):
    server = weir(site(f"{settings} add_header x $ssl_session_reused; return 204;"))
    assert "[x: .]" in visit(server, "/")
    server.reload()
    assert f"[x: {mark}]" in visit(server, "--disable-early-data", "/")


def test_a_session_does_not_resume_on_another_server(weir, site, certs):
    reply = "add_header x $ssl_session_reused; return 204;"
    server = weir(site(reply) + site(reply, "@port2", certs("b")))
    visit(server, "/")
    assert "[x: .]" in visit(server, "--disable-early-data", "/", port=server.port2)


@pytest.mark.parametrize("mode, marked, post", [("on", "1", 425), ("postpone", None, 200), ("off", None, 200)])
def test_early_data(weir, site, origin, mode, marked, post):
    backend = origin()
    server = weir(site(f"ssl_early_data {mode}; location / {{ proxy_pass http://{backend}; }}"))
    visit(server, "/")
    trace = visit(server, "/")
    assert "[:status: 200]" in trace and ("type=0RTT" in trace or mode == "off")
    assert [request.headers.get("Early-Data") for request in backend.requests] == [None, marked]
    assert f"[:status: {post}]" in visit(server, "-mPOST", "/")


@pytest.mark.modules("access")
def test_early_data_is_not_allowed_by_an_unproven_address(weir, site):
    server = weir(site("""ssl_early_data on; root @dir; add_header x $ssl_early_data;
        location /inside { allow 127.0.0.1; deny all; } location /outside { deny 192.0.2.1; allow all; }"""),
                  files={"inside": "", "outside": ""})
    token = f"--token-file={server.dir}/token"
    assert "[:status: 200]" in visit(server, token, "/inside")
    assert "[:status: 425]" in visit(server, "/inside")
    for trace in visit(server, "/outside"), visit(server, token, "/inside"):
        assert "[:status: 200]" in trace and "[x: 1]" in trace


@pytest.mark.parametrize("inside, complaint", [
    ("ssl_protocols TLSv1.2;", '"ssl_protocols" must enable TLSv1.3'),
    ("ssl_conf_command SignatureAlgorithms ECDSA+SHA384;", "cannot be applied"),
    ("ssl_conf_command Ciphersuites TLS_AES_128_CCM_8_SHA256;", "must leave a TLSv1.3 cipher"),
    ("ssl_ciphers HIGH:@SECLEVEL=4;", "@SECLEVEL"),
    ("ssl_ecdh_curve brainpoolP256r1;", "must name a group"),
])
def test_a_restriction_that_quic_cannot_keep_is_refused(weir, site, inside, complaint):
    assert complaint in weir.refuses(site(inside))


def test_a_setting_without_effect_is_reported(weir, site):
    result = weir.check(site("ssl_psk_file psk;"), files={"psk": "a:00\n"})
    assert result.ok and '"ssl_psk_file" has no effect on QUIC' in result.output
