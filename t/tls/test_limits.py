"""The TLS rows of docs/limits.md: handshakes, records, sessions and files."""

import contextlib
import hmac
import os
import signal
import ssl
import subprocess

import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from harness import hangs
from harness.clock import StoppedClock
from harness.tls import Wire, first_flight

pytestmark = [pytest.mark.modules("ssl"), pytest.mark.any_engine]


@pytest.mark.limit("a TLS handshake")
def test_an_unfinished_handshake_is_closed(weir, certs, client):
    server = weir(f"server {{ listen @port ssl; {certs()} client_header_timeout 100ms; }}")
    assert server.connect().send(first_flight(client())[:-1]).closed()


@pytest.mark.limit("a peer's certificate chain")
def test_a_huge_chain_fails_the_handshake(weir, certs, client, bulky):
    server = weir(f"""server {{ listen @port ssl; {certs()} ssl_verify_client optional_no_ca; return 200;
                                ssl_session_tickets off; }}""")
    assert server.get("/", tls=client("TLSv1_2", bulky(99_000))).status == 200
    with pytest.raises(OSError):
        server.get("/", tls=client("TLSv1_2", bulky(103_000)))
    server.wait_log("excessive message size")


@pytest.mark.limit("early data")
def test_more_early_data_than_allowed_fails_the_handshake(weir, certs, s_client):
    def http(size):
        return f"server {{ listen @port ssl; {certs()} ssl_early_data on postpone; {size} return 200; }}"

    assert "must not exceed 1m" in weir.refuses(http("ssl_max_early_data 1025k;"))
    server = weir(http("ssl_max_early_data 1m;"))
    s_client(server, "-sess_out", server.dir / "session")
    server.reload(http(""))

    def send(size):
        data = server.write("early", "GET / HTTP/1.0\r\n\r\n".ljust(size))
        return s_client(server, "-sess_in", server.dir / "session", "-early_data", data, request="")

    assert "200 OK" in send(16384)
    assert "200 OK" not in send(16385)
    server.wait_log("too much early data")


@pytest.mark.limit("input while a handshake waits")
def test_a_waiting_handshake_holds_little_input(weir, origin, certs, client):
    server = weir(f"""server {{ listen @port ssl; {certs()} ssl_trusted_certificate {certs.ca.cert};
        ssl_stapling on; ssl_stapling_startup on; ssl_stapling_responder http://{origin(hangs)}; }}""")
    connection = server.connect().send(first_flight(client()))
    with pytest.raises(ConnectionError):
        for _ in range(256):
            connection.send(bytes(1 << 20))
    server.wait_log("client sent too much before the server's hello")


class Nagger:
    """A TLS 1.2 client that seals its own records, so that it can ask to renegotiate and never read the refusal."""

    def __init__(self, server, context):
        context.set_ciphers("ECDHE-ECDSA-AES128-GCM-SHA256")
        context.keylog_filename = server.dir / "secrets"
        self.connection, self.sequence = server.connect(receive_buffer=1024), 0
        wire = Wire(self.connection, context)
        with contextlib.suppress(ssl.SSLWantReadError):
            wire.tls.do_handshake()
        wire.flush()
        answer = self.connection.read_until(b"\x0e\0\0\0")  # ServerHelloDone
        wire.incoming.write(answer)
        with contextlib.suppress(ssl.SSLWantReadError):
            wire.tls.do_handshake()
        wire.flush()
        client_random, master = map(bytes.fromhex, server.lines("secrets")[-1].split()[1:])
        seed = b"key expansion" + answer[11:43] + client_random  # RFC 5246, 5 and 6.3
        first = hmac.digest(master, seed, "sha256")
        second = hmac.digest(master, first, "sha256")
        keys = b"".join(hmac.digest(master, link + seed, "sha256") for link in (first, second))
        self.cipher, self.salt = AESGCM(keys[:16]), keys[32:36]

    def seal(self, kind, content):
        self.sequence += 1
        nonce, head = self.sequence.to_bytes(8, "big"), bytes([kind, 3, 3])
        sealed = nonce + self.cipher.encrypt(self.salt + nonce, content, nonce + head + len(content).to_bytes(2, "big"))
        return head + len(sealed).to_bytes(2, "big") + sealed

    def nag(self, times):
        """Each record is an empty ClientHello."""
        self.connection.send(b"".join(self.seal(22, b"\1\0\0\0") for _ in range(times)))


@pytest.mark.limit("TLS messages that a peer provokes")
def test_a_client_that_does_not_read_its_refusals_is_closed(weir, certs, client):
    server = weir(f"server {{ listen @port ssl sndbuf=4k; {certs()} }}")
    nagger = Nagger(server, client("TLSv1_2"))
    with contextlib.suppress(ConnectionError):
        nagger.nag(12_000)
    server.wait_log("peer asks for SSL messages and does not read them")


@contextlib.contextmanager
def pretended_offload(server):
    """Makes the worker's setsockopt() calls succeed and do nothing, so that any kernel seems to take the keys."""
    tracer = subprocess.Popen(["strace", "-f", "-o", os.devnull, "-p", str(server.worker.pid), "--trace=setsockopt",
                               "--inject=setsockopt:retval=0"], stderr=subprocess.PIPE, text=True)
    try:
        if "attached" not in tracer.stderr.readline():
            pytest.skip("strace may not attach")
        yield
    finally:
        tracer.send_signal(signal.SIGINT)
        tracer.communicate()


@pytest.mark.limit("control records waiting")
def test_few_control_records_wait_under_kernel_tls(weir, certs, client):
    server = weir(f"server {{ listen @port ssl sndbuf=4k; {certs()} ssl_conf_command Options KTLS; root @dir; }}",
                  files={"big": bytes(1 << 20)})
    with pretended_offload(server):
        nagger = Nagger(server, client("TLSv1_2"))
        nagger.connection.send(nagger.seal(23, b"GET /big HTTP/1.0\r\n\r\n")).read_until(b"HTTP/1.1 200")
    nagger.nag(200)
    server.wait_log("peer asks for SSL messages and does not read them")


@pytest.mark.limit("a session in a cache")
def test_a_large_session_is_not_stored(weir, certs, client, visit, bulky):
    server = weir(f"""server {{ listen @port ssl; {certs()} ssl_verify_client optional_no_ca; ssl_session_tickets off;
                                ssl_session_cache shared:s:1m; return 200 $ssl_session_reused; }}""")
    for size, mark in (15_000, "r"), (16_400, "."):
        context = client("TLSv1_2", bulky(size))
        assert visit(server, context, visit(server, context).session).text == mark


@pytest.mark.limit("weir's own ticket keys")
def test_a_ticket_key_lasts_for_168_later_ones(weir, certs, client, visit):
    server = weir.prepare(f"""server {{ listen @port ssl; {certs()} ssl_session_timeout 30d;
                                        return 200 $ssl_session_reused; }}""")
    clock, context = StoppedClock(server), client("TLSv1_2")
    session = visit(server, context).session
    for _ in range(168):
        clock.advance(3600)
        assert visit(server, context, session).text == "r"
    clock.advance(3600)
    assert visit(server, context, session).text == "."


@pytest.mark.limit("a certificate or key file named by variables")
def test_a_large_file_from_variables_is_not_read(weir, certs, client):
    pem = certs().cert.read_bytes()
    server = weir(f"""server {{ listen @port ssl; ssl_certificate $ssl_server_name; ssl_certificate_key {certs().key};
                                return 200; }}""", files={"fits": pem.ljust(1 << 20), "over": pem, "huge": pem})
    os.truncate(server.dir / "over", (1 << 20) + 1)
    os.truncate(server.dir / "huge", 1 << 30)
    assert server.get("/", tls=client(), sni="fits").status == 200
    for name in "over", "huge":
        with pytest.raises(ssl.SSLError):
            server.connect(tls=client(), sni=name)
        server.wait_log(f'cannot load certificate ".*/{name}" .*File too large')


@pytest.mark.limit("SCTs of one certificate")
def test_scts_beyond_16k_fail_the_load(weir, certs):
    http = f"server {{ listen @port ssl; {certs()} ssl_sct_dir scts; }}"
    files = {"scts/1.sct": bytes(8000), "scts/2.sct": bytes(8000)}
    assert weir.check(http, files=files).ok
    assert "3.sct\" is empty, or takes the SCTs beyond" in weir.refuses(http, files={**files, "scts/3.sct": bytes(400)})


@pytest.mark.limit("a pre-shared key")
def test_the_longest_pre_shared_key(weir, s_client):
    http = "server { listen @port ssl; ssl_psk_file keys; ssl_ciphers PSK; return 200 shared; }"
    identity, secret = "i" * 255, "ab" * 256
    server = weir(http, files={"keys": f"{identity}:{secret}"})
    for version in "-tls1_2", "-tls1_3":
        assert "shared" in s_client(server, version, "-psk_identity", identity, "-psk", secret)
    for line in f"i{identity}:ab", f"i:ab{secret}":
        assert "an identity over 255 bytes or a secret over 256" in weir.refuses(http, files={"keys": line})


@pytest.mark.limit("backend TLS sessions")
def test_the_oldest_backend_session_is_forgotten(weir):
    """A pre-shared key makes the handshakes cheap."""
    server = weir(files={"key": "ann:" + "ab" * 16}, http="""keepalive_requests 2000; access_log off;
        proxy_ssl_psk_file key; proxy_ssl_protocols TLSv1.2; proxy_ssl_ciphers PSK-AES128-GCM-SHA256;
        proxy_ssl_server_name on; proxy_ssl_name $args; proxy_set_header Connection close;
        server { listen @port; location / { proxy_pass https://unix:@dir/back; } }
        server { listen unix:@dir/back ssl; ssl_psk_file key; ssl_ciphers PSK; return 200 $ssl_session_reused; }""")
    connection = server.connect()
    assert {connection.get(f"/?n{number}").text for number in range(1025)} == {"."}
    assert [connection.get(path).text for path in ("/?n1", "/?n0")] == ["r", "."]
