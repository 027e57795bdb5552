"""TLS towards backends."""

import ssl

import pytest

from harness import run

pytestmark = [pytest.mark.modules("ssl"), pytest.mark.any_engine]


def describes(request):
    socket = request.connection.socket
    subject = dict(part[0] for part in (socket.getpeercert() or {}).get("subject", ()))
    request.reply(f"{subject.get('commonName')} {socket.session_reused}")


def test_verification(weir, origin, certs):
    certificate = certs("app.test", names=("app.test", "127.0.0.1"))
    backend = origin(tls=certs.server(certificate))
    locations = {"address": "", "name": "proxy_ssl_name app.test:8443;", "wrong": "proxy_ssl_name other.test;",
                 "suffix": "proxy_ssl_name .test;", "revoked": f"proxy_ssl_crl {certs.crl(certificate)};",
                 "stranger": f"proxy_ssl_trusted_certificate {certs.authority('stranger').cert};"}
    blocks = "".join(f"location /{name} {{ proxy_pass https://{backend}; {settings} }}"
                     for name, settings in locations.items())
    server = weir(f"""proxy_ssl_verify on; proxy_ssl_trusted_certificate {certs.ca.cert};
                      server {{ listen @port; {blocks} }}""")
    assert [server.get("/" + name).status for name in locations] == [200, 200, 502, 502, 502, 502]
    server.wait_log('upstream SSL certificate does not match "other.test".* while SSL handshaking to upstream')
    server.wait_log(r"upstream SSL certificate verify error: \(23:certificate revoked\)")


def test_a_pooled_connection_serves_only_its_own_settings(weir, origin, certs):
    context = certs.server()
    context.verify_mode = ssl.CERT_OPTIONAL
    backend = origin(describes, tls=context)
    ann, bob = certs("ann"), certs("bob")
    server = weir(f"""upstream app {{ server {backend}; keepalive 16; }}
        map $arg_as $pem {{ ann ann.pem; bob bob.pem; }}
        server {{ listen @port; proxy_http_version 1.1; proxy_set_header Connection "";
            location / {{ proxy_pass https://app; proxy_ssl_certificate $pem; proxy_ssl_certificate_key $pem;
                          proxy_ssl_server_name on; proxy_ssl_name $arg_name; }}
            location /checked {{ proxy_pass https://app; proxy_ssl_verify on;
                                 proxy_ssl_trusted_certificate {certs.ca.cert}; }} }}""",
                  files={f"{name}.pem": who.cert.read_bytes() + who.key.read_bytes()
                         for name, who in (("ann", ann), ("bob", bob))})
    for _ in range(2):
        for name in ("ann", "bob", None):
            assert server.get(f"/?as={name}").text == f"{name} False"
        assert server.get("/?as=ann&name=elsewhere").text == "ann False"
    assert len(backend.connections) == 4
    assert server.get("/checked").status == 502


def test_a_renewed_certificate_gets_new_connections(weir, origin, certs):
    backend = origin(describes, tls=certs.server(verify=True))

    def settings(certificate):
        return f"""upstream app {{ server {backend}; keepalive 16; }}
            server {{ listen @port; location / {{ proxy_pass https://app; {certificate.directives("proxy_ssl")} }} }}"""

    server = weir(settings(certs("ann")))
    assert server.get("/").text == "ann False"
    server.reload(settings(certs("bob")))
    assert server.get("/").text == "bob False"


@pytest.mark.parametrize("protocol", ["TLSv1.2", "TLSv1.3"])
def test_sessions_are_resumed(weir, origin, certs, protocol):
    backend = origin(describes, tls=certs.server())
    server = weir(f"""server {{ listen @port; proxy_ssl_protocols {protocol}; proxy_set_header Connection close;
        location / {{ proxy_pass https://{backend}; }}
        location /never {{ proxy_pass https://{backend}; proxy_ssl_session_reuse off; }} }}""")
    assert [server.get(path).text[5:] for path in ("/", "/", "/", "/never")] == ["False", "True", "True", "False"]


def test_a_failed_handshake_without_sni_points_at_the_directive(weir, origin, certs):
    closes = origin.tcp(lambda connection: connection.read_some())
    server = weir(f"""
        server {{ listen @port2 ssl; ssl_reject_handshake on; }}
        server {{ listen @port2; server_name app.test; {certs()} return 200; }}
        server {{ listen @port; proxy_ssl_name app.test;
                  location /alert {{ proxy_pass https://@port2; }} location /close {{ proxy_pass https://{closes}; }}
                  location /named {{ proxy_pass https://@port2; proxy_ssl_server_name on;
                                     proxy_set_header Host app.test; }} }}""")
    assert [server.get(path).status for path in ("/alert", "/close", "/named")] == [502, 502, 200]
    server.wait_log('unrecognized name.*"proxy_ssl_server_name on".*GET /alert')
    server.wait_log('peer closed connection in SSL handshake.*"proxy_ssl_server_name on".*GET /close')


def test_a_backend_from_openssl(weir, daemon, certs):
    backend = daemon(["openssl", "s_server", "-accept", "127.0.0.1:@port", "-www", "-cert", certs().cert,
                      "-key", certs().key])
    server = weir(f"""server {{ listen @port; location / {{ proxy_pass https://{backend};
        proxy_ssl_conf_command Ciphersuites TLS_CHACHA20_POLY1305_SHA256; proxy_ssl_dynamic_records on; }} }}""")
    assert "Cipher is TLS_CHACHA20_POLY1305_SHA256" in run(["curl", "-sS", server.url("/")]).stdout
