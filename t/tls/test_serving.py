"""Handshakes and records towards clients."""

import contextlib
import os
import re
import ssl

import pytest
from cryptography import x509

from harness import echoes, run
from harness.tls import Wire


pytestmark = [pytest.mark.modules("ssl")]


def name_of(connection):
    return x509.load_der_x509_certificate(connection.socket.getpeercert(True)).subject.rfc4514_string()


def test_large_bodies_are_exact_in_both_directions(weir, origin, certs):
    body = os.urandom(3 << 20)
    backend = origin(echoes, tls=certs.server())
    server = weir(f"""client_max_body_size 0;
        server {{ listen @port ssl; {certs()} sendfile on; root @dir;
                  location /echo {{ proxy_pass https://{backend}; }} }}""", files={"big": body})
    with server.connect(tls=certs.client(), receive_buffer=8192) as connection:
        assert connection.post("/echo", body).body == body
        assert connection.get("/big").body == body
    assert run(["curl", "-sS", "--cacert", certs.ca.cert, server.url("/big", scheme="https")]).data == body


def test_a_client_may_send_byte_by_byte_and_gets_close_notify(weir, certs, client):
    server = weir(f"server {{ listen @port ssl; {certs()} return 200 hello; }}")
    for version in ("TLSv1_2", "TLSv1_3"):
        assert Wire(server.connect(), client(version)).get("/", piece=1).endswith(b"hello")


@pytest.mark.any_engine
def test_record_sizes(weir, certs, client):
    server = weir(f"""{certs()} root @dir; ssl_session_tickets off; ssl_conf_command NumTickets 0;
        server {{ listen @port ssl; }}
        server {{ listen @port2 ssl; ssl_buffer_size 4k; }}
        server {{ listen @port3 ssl; ssl_dynamic_records threshold=13000 idle=1m; }}""",
                  files={"big": "x" * 100000, "small": "x" * 1000})

    def sizes(port, path):
        wire = Wire(server.connect(port), client())
        wire.get(path)
        return [size - 17 for size in wire.records[:-1]]

    assert len(sizes(server.port, "/small")) == 1
    assert max(sizes(server.port, "/big")) == 16384
    assert max(sizes(server.port2, "/big")) == 4096
    warming = sizes(server.port3, "/big")
    assert max(warming[:10]) == 1300 and max(warming) == 16384


def test_garbage_ends_only_its_own_connection(weir, certs, client):
    server = weir(f"server {{ listen @port ssl; {certs()} return 200; }}")
    with server.connect() as connection, contextlib.suppress(ConnectionError):
        connection.send(b"\x16\x03\x01\x00\x10" + b"\xff" * 16).read_all()
    server.wait_log(r"\[info\].*SSL_do_handshake\(\) failed.*while SSL handshaking")
    wire = Wire(server.connect(), client())
    wire.until_done(wire.tls.do_handshake)
    wire.flush()
    wire.connection.send(b"\x17\x03\x03\x00\x20" + b"\xff" * 32)
    with pytest.raises(ssl.SSLError, match="BAD_RECORD_MAC"):
        wire.until_done(wire.tls.read)
    server.wait_log(r"\[info\].*SSL_read\(\) failed.*bad record mac")
    assert server.get("/").status == 400
    assert server.get("/", tls=client()).status == 200


@pytest.mark.any_engine
def test_sni_chooses_the_certificate_and_every_setting(weir, certs, client, s_client):
    server = weir(f"""
        server {{ listen @port ssl; ssl_reject_handshake on; ssl_ecdh_curve secp521r1; }}
        server {{ listen @port; server_name a.test; {certs("a.test")} ssl_protocols TLSv1.2;
                  ssl_ciphers ECDHE-ECDSA-CHACHA20-POLY1305; return 200 "$ssl_protocol $ssl_cipher"; }}
        server {{ listen @port; server_name *.b.test; {certs("b.test")} ssl_conf_command Groups secp384r1;
                  ssl_conf_command Ciphersuites TLS_AES_128_GCM_SHA256;
                  return 200 "$ssl_server_name $ssl_cipher $ssl_curve"; }}""")
    loose = certs.client(verify=False)
    with server.connect(tls=loose, sni="a.test") as connection:
        assert name_of(connection) == "CN=a.test"
        assert connection.get("/", {"Host": "a.test"}).text == "TLSv1.2 ECDHE-ECDSA-CHACHA20-POLY1305"
    assert "Cipher is ECDHE" in s_client(server, "-servername", "a.test", "-groups", "X25519:P-256")
    response = server.get("/", {"Host": "x.b.test"}, tls=loose, sni="X.b.test")
    assert response.text == "X.b.test TLS_AES_128_GCM_SHA256 secp384r1"
    with pytest.raises(ssl.SSLError, match="PROTOCOL_VERSION"):
        server.connect(tls=client("TLSv1_3"), sni="a.test")
    assert "handshake failure" in s_client(server, "-servername", "x.b.test", "-groups", "X25519:P-256")
    assert "unrecognized name" in s_client(server, "-servername", "other.test")


@pytest.mark.any_engine
def test_rsa_and_ecdsa_side_by_side_each_with_its_scts(weir, certs, s_client):
    def sct(log):
        return b"\0" + log * 32 + bytes(8) + b"\0\0" + b"\4\3\0\2ab"

    server = weir(f"""
        server {{ listen @port ssl; {certs()} }}
        server {{ listen @port; server_name two.test; {certs("rsa.test", key="rsa")} {certs("ec.test")}
                  ssl_sct_dir rsa; ssl_sct_dir ec; }}""",
                  files={"rsa/1.sct": sct(b"\xaa"), "ec/1.sct": sct(b"\xbb"), "ec/2.sct": sct(b"\xcc")})
    for version in ("-tls1_2", "-tls1_3"):
        options = ("-servername", "two.test", "-ct", "-ctlogfile", server.write("logs.cnf", "enabled_logs=\n"), version)
        rsa = s_client(server, *options, "-sigalgs", "rsa_pss_rsae_sha256")
        assert "CN = rsa.test" in rsa.replace("CN=", "CN = ") and "SCTs present (1)" in rsa and "AA:AA:AA" in rsa
        ecdsa = s_client(server, *options, "-sigalgs", "ecdsa_secp256r1_sha256")
        assert "CN = ec.test" in ecdsa.replace("CN=", "CN = ") and "SCTs present (2)" in ecdsa


@pytest.mark.any_engine
def test_variables_of_the_hello(weir, certs, s_client):
    server = weir(f"""server {{ listen @port ssl; {certs()} ssl_session_cache shared:s:1m; ssl_session_tickets off;
        return 200 "<$ssl_ciphers $ssl_curves $ssl_sigalgs $ssl_session_id $ssl_early_data$ssl_ech_status>"; }}""")
    output = s_client(server, "-tls1_2", "-cipher", "ECDHE-ECDSA-AES128-GCM-SHA256", "-groups", "X25519:P-256",
                      "-sigalgs", "ECDSA+SHA256:ed25519")
    session = re.search(r"Session-ID: (\w+)", output)[1].lower()
    assert re.search(f"<ECDHE-ECDSA-AES128-GCM-SHA256[^ ]* X25519:prime256v1 0x0403:0x0807 {session} >", output)


@pytest.mark.any_engine
def test_dhparam_enables_dhe(weir, certs, s_client):
    parameters = run(["openssl", "genpkey", "-genparam", "-algorithm", "DH", "-pkeyopt", "group:ffdhe2048"]).data
    server = weir(f"""{certs(key="rsa")} server {{ listen @port ssl; ssl_dhparam dh; return 200 by-$ssl_cipher; }}
                      server {{ listen @port2 ssl; }}""", files={"dh": parameters})
    assert "by-DHE-RSA" in s_client(server, "-tls1_2", "-cipher", "kDHE")
    assert "handshake failure" in s_client(server, "-tls1_2", "-cipher", "kDHE", port=server.port2)


@pytest.mark.any_engine
def test_alpn(weir, certs, client):
    server = weir(f"""server {{ listen @port ssl; {certs()} ssl_alpn http/1.0 spdy/3 http/1.1;
                                return 200 $ssl_alpn_protocol; }}""")
    assert server.get("/", tls=client(alpn=["http/1.1", "http/1.0"])).text == "http/1.0"
    assert server.get("/", tls=client(alpn=["spdy/3", "http/1.1"])).text == "http/1.1"
    assert server.get("/", tls=client()).text == ""
    with pytest.raises(ssl.SSLError, match="(?i)no.application.protocol"):
        server.connect(tls=client(alpn=["h2"]))


@pytest.mark.any_engine
def test_pre_shared_keys_on_both_sides(weir, s_client):
    server = weir("""
        server { listen @port ssl; ssl_psk_file server.psk; ssl_ciphers PSK; return 200 "by $ssl_protocol"; }
        server { listen @port2; proxy_ssl_psk_file client.psk; proxy_ssl_ciphers PSK;
                 location /new { proxy_pass https://@port; }
                 location /old { proxy_pass https://@port; proxy_ssl_protocols TLSv1.2; } }""",
                  files={"server.psk": "# keys\n\nann:00112233\r\nbob:" + "ab" * 32, "client.psk": "bob:" + "ab" * 32})
    assert "by TLSv1.2" in s_client(server, "-tls1_2", "-psk_identity", "ann", "-psk", "00112233")
    assert "by TLS" not in s_client(server, "-tls1_2", "-psk_identity", "ann", "-psk", "00112234")
    assert "by TLS" not in s_client(server, "-psk_identity", "eve", "-psk", "00112233")
    assert server.get("/new", port=server.port2).text == "by TLSv1.3"
    assert server.get("/old", port=server.port2).text == "by TLSv1.2"


@pytest.mark.any_engine
def test_key_logs_hold_the_peers_secrets(weir, certs, client):
    server = weir(f"""server {{ listen @port ssl; {certs()} ssl_key_log front.keys;
        location / {{ proxy_pass https://@port/end; proxy_ssl_key_log back.keys; }}
        location /end {{ return 200; }} }}""")
    context = client()
    context.keylog_filename = server.dir / "client.keys"
    assert server.get("/", tls=context).status == 200
    secrets = {line for line in server.lines("client.keys") if not line.startswith("#")}
    assert len(secrets) == 5 and secrets | set(server.lines("back.keys")) == set(server.lines("front.keys"))


@pytest.mark.any_engine
def test_certificates_from_variables(weir, certs, client, s_client):
    a, b = certs("a.test"), certs("b.test")
    server = weir(f"""
        map $ssl_server_name $pem {{ default "{b.cert.read_text()}{b.key.read_text()}"; }}
        server {{ listen @port ssl; server_name ~^(?<site>.)\\.test$; ssl_certificate_cache max=10 inactive=1h valid=1h;
                  ssl_certificate certs/$site.crt; ssl_certificate_key certs/$ssl_server_name.key; }}
        server {{ listen @port2 ssl; ssl_certificate data:$pem; ssl_certificate_key data:$pem; }}
        server {{ listen @port3 ssl; ssl_certificate certs/$ssl_server_name; ssl_certificate_key {a.key}; }}""",
                  files={"certs/a.crt": a.cert.read_bytes(), "certs/a.test.key": a.key.read_bytes()})
    assert name_of(server.connect(tls=client(), sni="a.test")) == "CN=a.test"
    assert name_of(server.connect(server.port2, tls=client())) == "CN=b.test"
    assert "a.test" in s_client(server, "-servername", "a.crt", port=server.port3)
    assert "a.test" not in s_client(server, "-servername", "../certs/a.crt", port=server.port3)
    (server.dir / "certs/a.crt").unlink()
    assert name_of(server.connect(tls=client(), sni="a.test")) == "CN=a.test"
    with pytest.raises(ssl.SSLError):
        server.connect(tls=client(), sni="c.test")
    server.wait_log(r'\[error\].*cannot load certificate ".*/certs/c.crt"')


def test_a_reload_renews_certificates_and_keeps_connections(weir, certs, client):
    old, new = certs("old.test"), certs("new.test")
    server = weir("server { listen @port ssl; ssl_certificate c; ssl_certificate_key k; return 200 one; }",
                  files={"c": old.cert.read_bytes(), "k": old.key.read_bytes()})
    kept = server.connect(tls=client())
    assert kept.get("/").text == "one"
    halfway = Wire(server.connect(), client())
    halfway.until_done(halfway.tls.do_handshake)
    server.reload("server { listen @port ssl; ssl_certificate c; ssl_certificate_key k; return 200 two; }",
                  files={"c": new.cert.read_bytes(), "k": new.key.read_bytes()})
    assert kept.get("/").text == "two"
    assert halfway.get("/").endswith(b"two")
    assert name_of(server.connect(tls=client())) == "CN=new.test"
