"""Certificates, keys and settings at load time."""

import pytest
from cryptography.hazmat.primitives import serialization

pytestmark = [pytest.mark.modules("ssl"), pytest.mark.any_engine]


def encrypted(certificate, password):
    return certificate.private_key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8,
                                                 serialization.BestAvailableEncryption(password))


@pytest.mark.parametrize("settings, complaint", [
    ("", 'no "ssl_certificate" is defined for the "listen ... ssl" directive'),
    ("ssl_certificate a.crt;", 'no "ssl_certificate_key" is defined for certificate "a.crt"'),
    ("ssl_certificate gone.crt; ssl_certificate_key a.key;", 'cannot load certificate "@dir/gone.crt"'),
    ("ssl_certificate junk; ssl_certificate_key a.key;", 'cannot load certificate "@dir/junk"'),
    ("ssl_certificate cut.crt; ssl_certificate_key a.key;", 'cannot load certificate "@dir/cut.crt"'),
    ("ssl_certificate a.crt; ssl_certificate_key junk;", 'cannot load certificate key "@dir/junk"'),
    ("ssl_certificate a.crt; ssl_certificate_key locked.key;", 'encrypted certificate key "@dir/locked.key"'),
    ("ssl_certificate a.crt; ssl_certificate_key rsa.key;",
     '"@dir/rsa.key" does not match the certificate "@dir/a.crt"'),
    ("ssl_certificate a.crt; ssl_certificate_key engine:none:1;", 'cannot load certificate key "engine:none:1"'),
    ("GOOD ssl_verify_client on;", "no ssl_client_certificate or ssl_trusted_certificate"),
    ("GOOD ssl_verify_client on; ssl_client_certificate junk;", 'cannot load certificate "@dir/junk"'),
    ("GOOD ssl_crl a.crt;", 'cannot load CRL "@dir/a.crt"'),
    ("GOOD ssl_dhparam junk;", 'cannot load DH parameters "@dir/junk"'),
    ("GOOD ssl_ciphers NONESUCH;", "NONESUCH"),
    ("GOOD ssl_ecdh_curve nonesuch;", "nonesuch"),
    ("GOOD ssl_conf_command Nonesuch 1;", "Nonesuch"),
    ("GOOD ssl_session_ticket_key junk;", '"@dir/junk" must be 48 or 80 bytes'),
    ("GOOD ssl_session_cache shared:nosize;", "shared:nosize"),
    ("GOOD ssl_session_memcached 127.0.0.1:1 nonesuch;", "nonesuch"),
    ("GOOD ssl_psk_file junk;", 'line 1 of "@dir/junk"'),
    ("GOOD ssl_sct_dir .;", "no *.sct file"),
    ("GOOD ssl_stapling on; ssl_stapling_file junk;", "@dir/junk"),
    ("GOOD ssl_ocsp_responder https://127.0.0.1/;", "invalid URL prefix"),
    ("GOOD location / { proxy_pass https://127.0.0.1:1; proxy_ssl_verify on; }", "no proxy_ssl_trusted_certificate"),
])
def test_a_mistake_is_a_load_error_that_names_it(weir, certs, settings, complaint):
    good = certs()
    settings = settings.replace("GOOD", str(good))
    server = weir.prepare(f"server {{ listen @port ssl; {settings} }}", files={
        "a.crt": good.cert.read_bytes(), "a.key": good.key.read_bytes(), "junk": "junk",
        "cut.crt": good.cert.read_bytes() + certs.ca.cert.read_bytes()[:200],
        "rsa.key": certs("rsa.test", key="rsa").key.read_bytes(), "locked.key": encrypted(good, b"secret")})
    result = server.check()
    assert not result.ok and server.expand(complaint) in result.output


def test_a_key_in_the_configuration_stays_out_of_the_log(weir, certs):
    server = weir(f"server {{ listen @port ssl; ssl_certificate {certs().cert}; ssl_certificate_key data:$key; "
                  "} map 1 $key { default very-secret; }")
    with pytest.raises(OSError):
        server.connect(tls=certs.client())
    server.wait_log('cannot load certificate key "data:..."')
    assert "very-secret" not in server.log


@pytest.mark.root
def test_root_only_files_serve_an_unprivileged_worker(weir, certs):
    good = certs()
    secrets = {"plain.key": good.key.read_bytes(), "locked.key": encrypted(good, b"right"),
               "passwords": "wrong\r\nright\n"}
    server = weir.prepare(f"""ssl_certificate {good.cert}; ssl_password_file passwords;
        server {{ listen @port ssl; ssl_certificate_key locked.key; return 200; }}
        server {{ listen @port2 ssl; ssl_certificate_key store:file:@dir/locked.key; return 200; }}
        server {{ listen @port3 ssl; {certs("other.test")} ssl_conf_command Certificate {good.cert};
                  ssl_conf_command PrivateKey plain.key; return 200; }}""", files=secrets)
    for name in secrets:
        (server.dir / name).chmod(0o600)
    server.start()
    assert server.worker.uids().effective != 0
    server.reload(main="ssl_object_cache_inheritable off;")
    for port in (server.port, server.port2, server.port3):
        assert server.get("/", port=port, tls=certs.client()).status == 200


def test_a_bad_renewal_leaves_the_old_certificate_serving(weir, certs):
    good = certs()
    server = weir(f"server {{ listen @port ssl; ssl_certificate c; ssl_certificate_key {good.key}; return 200; }}",
                  files={"c": good.cert.read_bytes()})
    assert not server.try_reload(files={"c": certs("other.test").cert.read_bytes()}).ok
    assert server.get("/", tls=certs.client()).status == 200


def test_the_obsolete_ssl_directive_still_works(weir, certs):
    server = weir(f"server {{ listen @port; ssl on; {certs()} return 200 $scheme; }}")
    assert server.get("/", tls=certs.client()).text == "https"


def test_openssl_is_not_set_up_without_tls(weir, certs):
    """OpenSSL reads its configuration when it is first used, and this one has it load a module."""
    settings = "openssl_conf=a\n[a]\nproviders=b\n[b]\ndefault=c\nlegacy=c\n[c]\nactivate=1\n"
    server = weir.prepare("server { listen @port; location / { proxy_pass http://@port2; } }",
                          main="env OPENSSL_CONF;", files={"openssl.cnf": settings})
    server.env["OPENSSL_CONF"] = str(server.dir / "openssl.cnf")
    server.start()

    def is_set_up():
        return any("legacy" in mapping.path for mapping in server.worker.memory_maps())

    assert server.get("/").status == 502 and not is_set_up()
    server.reload(f"server {{ listen @port ssl; {certs()} }}")
    assert is_set_up()
