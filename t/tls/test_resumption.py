"""Session caches, tickets, memcached and early data."""

import hashlib
import hmac
import os
import re
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from harness import connect, wait_until

pytestmark = [pytest.mark.modules("ssl"), pytest.mark.any_engine]

VERSIONS = ("TLSv1_2", "TLSv1_3")
MEMCACHED = ["memcached", "-l", "127.0.0.1", "-p", "@port", "-u", "nobody", "-t", "1"]


@pytest.fixture
def site(weir, certs):
    def start(settings, **options):
        return weir(f"server {{ listen @port ssl; {certs()} {settings} return 200 $ssl_session_reused; }}", **options)

    return start


def ask(memcached, command):
    with connect(memcached.port) as connection:
        return connection.send(command + b"\r\nquit\r\n").read_all()


@pytest.mark.threads
@pytest.mark.parametrize("settings", ["", "ssl_session_tickets off; ssl_session_cache shared:s:1m;"])
def test_sessions_cross_loops_and_outlive_a_reload(site, client, visit, settings):
    server = site(settings, main="worker_processes 2;")
    firsts = [(context, visit(server, context)) for context in map(client, VERSIONS)]
    server.reload()
    for context, first in firsts:
        assert first.text == "."
        assert [visit(server, context, first.session).text for _ in range(6)] == ["r"] * 6


@pytest.mark.limit("session and OCSP caches")
def test_a_full_cache_drops_the_oldest_session(site, client, visit):
    server, context = site("ssl_session_tickets off; ssl_session_cache builtin:4;"), client("TLSv1_2")
    sessions = [visit(server, context).session for _ in range(10)]
    assert visit(server, context, sessions[-1]).text == "r"
    assert visit(server, context, sessions[0]).text == "."


@pytest.mark.parametrize("settings", ["", "ssl_session_tickets off; ssl_session_cache shared:s:1m;"])
def test_resuming_again_and_again_does_not_prolong_a_session(site, client, visit, settings):
    server, context = site(f"ssl_session_timeout 1s; {settings}"), client()
    visits = [visit(server, context)]

    def is_over():
        visits.append(visit(server, context, visits[-1].session))
        return visits[-1].text == "."
    wait_until(is_over, "a full handshake")


def test_ticket_keys_from_files_rotate_by_reload(weir, site, certs, client, visit):
    files = {"old": os.urandom(48), "new": os.urandom(80)}
    context = client()
    session = visit(site("ssl_session_ticket_key old;", files=files), context).session
    both = site("ssl_session_ticket_key new; ssl_session_ticket_key old;", files=files)
    renewed = visit(both, context, session)
    last = site("ssl_session_ticket_key new;", files=files)
    assert renewed.text == visit(last, context, renewed.session).text == "r"
    assert visit(last, context, session).text == "."


@pytest.mark.parametrize("size, layout, aes, mac", [(48, "", slice(16, 32), slice(32, 48)),
                                                    (80, "", slice(48, 80), slice(16, 48)),
                                                    (80, "format=nghttpx", slice(16, 48), slice(48, 80))])
def test_ticket_key_layouts(site, s_client, size, layout, aes, mac):
    key = os.urandom(size)
    dump = s_client(site(f"ssl_session_ticket_key key {layout};", files={"key": key}), "-tls1_2")
    ticket = bytes.fromhex("".join(re.findall(r"^ +[0-9a-f]{4} - (.{47})", dump, re.MULTILINE)).replace("-", ""))
    assert ticket[:16] == key[:16]
    assert ticket[-32:] == hmac.digest(key[mac], ticket[:-32], hashlib.sha256)
    session = Cipher(algorithms.AES(key[aes]), modes.CBC(ticket[16:32])).decryptor().update(ticket[32:-32])
    assert bytes.fromhex(re.search(r"Master-Key: (\w+)", dump)[1]) in session


@pytest.mark.parametrize("over_tls", [False, True])
def test_machines_share_sessions_through_memcached(site, daemon, certs, client, visit, over_tls):
    options, settings = [], ";"
    if over_tls:
        options = ["-Z", "-o", f"ssl_chain_cert={certs().cert},ssl_key={certs().key},ssl_verify_mode=2,"
                               f"ssl_ca_cert={certs.ca.cert}"]
        settings = f""" tls cert={certs("ann").cert} key={certs("ann").key} family=ipv4;
                       proxy_ssl_verify on; proxy_ssl_trusted_certificate {certs.ca.cert};"""
    memcached = daemon(MEMCACHED + options)
    one, two = (site(f"ssl_session_tickets off; ssl_session_memcached {memcached}{settings}") for _ in range(2))
    for context in map(client, VERSIONS):
        wait_until(lambda: visit(two, context, visit(one, context).session).text == "r", "a shared session")
    if not over_tls:
        key = b"nghttpx:tls-session-cache:" + visit(one, client("TLSv1_2")).session.id.hex().encode()
        wait_until(lambda: ask(memcached, b"get " + key).startswith(b"VALUE"), "nghttpx's key")


@pytest.mark.limit("a memcached reply")
def test_handshakes_go_on_when_memcached_is_slow_down_or_wrong(site, daemon, origin, client, visit):
    memcached, context = daemon(MEMCACHED), client("TLSv1_2")
    liar = origin.tcp(lambda connection: connection.send(b"VALUE x 0 99999999\r\n").closed())
    session = visit(site("ssl_session_tickets off;"), context).session
    memcached.signal(signal.SIGSTOP)
    for address, complaint in ((memcached, "no reply"), (origin.down(), "failed"), (liar, "unexpected reply")):
        server = site(f"ssl_session_tickets off; ssl_session_memcached {address};")
        assert visit(server, context, session).text == visit(server, context, session).text == "."
        server.wait_log(f"memcached {address}: .*{complaint}")


def test_machines_share_ticket_keys_through_memcached(site, daemon, client, visit):
    memcached, key, context = daemon(MEMCACHED), os.urandom(80), client()

    def publish(record):
        assert ask(memcached, b"set nghttpx:tls-ticket-key 0 0 %d\r\n%s" % (len(record), record)) == b"STORED\r\n"

    publish(b"\0\0\0\1\0\x50" + key + b"\0\x50" + os.urandom(80))
    fed = site(f"ssl_session_ticket_memcached {memcached} interval=50ms cipher=aes-256-cbc max_fails=2;")
    fed.wait_log("took ticket keys")
    session = visit(site("ssl_session_ticket_key key format=nghttpx;", files={"key": key}), context).session
    assert visit(fed, context, session).text == "r"
    publish(b"\0\0\0\1\0\x50short")
    fed.wait_log("malformed ticket keys")
    fed.wait_log("this machine's own keys")
    own = visit(fed, context, session)
    assert (own.text, visit(fed, context, own.session).text) == (".", "r")


@pytest.fixture
def early(weir, origin, certs, s_client):
    """Sends a request as early data. Returns what s_client printed each time, and what reached the backend."""
    def send(settings, method, times=1):
        backend = origin()
        server = weir(f"""
            server {{ listen @port ssl; {certs()} }}
            server {{ listen @port; server_name localhost; {certs()} {settings}
                      location / {{ proxy_pass http://{backend}; }} location /quick {{ return 200; }} }}""")
        session, path = server.dir / "session", "/quick" if method == "HEAD" else "/"
        request = f"{method} {path} HTTP/1.0\r\nHost: localhost\r\nContent-Length: 0\r\n\r\n"
        s_client(server, "-servername", "localhost", "-sess_out", session)
        options = ("-servername", "localhost", "-sess_in", session, "-early_data", server.write("request", request))
        outputs = [s_client(server, *options, request="not a request\r\n" * turn) for turn in range(times)]
        return outputs, backend.requests

    return send


def test_early_data_is_marked_and_unsafe_methods_get_425(early):
    (output,), requests = early("ssl_early_data on; ssl_max_early_data 1k;", "GET")
    assert "Early data was accepted" in output and "Max Early Data: 1024" in output and "200 OK" in output
    assert requests[0].headers["Early-Data"] == "1"
    (output,), requests = early("ssl_early_data on;", "POST")
    assert " 425 " in output and requests == []


def test_a_close_after_early_data_waits_for_the_handshake(early):
    (output,), _ = early("ssl_early_data on;", "HEAD")
    assert "200 OK" in output and "\nclosed\n" in output and "unexpected eof" not in output


def test_postponed_early_data_is_an_ordinary_request(early):
    (output,), requests = early("ssl_early_data on postpone;", "POST")
    assert "Early data was accepted" in output and "200 OK" in output
    assert "Early-Data" not in requests[0].headers


def test_anti_replay_takes_a_ticket_once(early):
    (first, second), requests = early("ssl_early_data on; ssl_conf_command Options AntiReplay;", "GET", times=2)
    assert "Early data was accepted" in first and "Early data was rejected" in second and len(requests) == 1


@pytest.mark.threads
def test_reloads_and_a_graceful_exit_amid_handshakes(site, daemon, client, visit):
    memcached = daemon(MEMCACHED)
    server = site(f"""ssl_session_memcached {memcached}; ssl_session_ticket_memcached {memcached} interval=20ms;
                      ssl_session_tickets off;""", main="worker_processes 2;")

    def come_back(version):
        context, session = client(version), None
        for _ in range(15):
            response = visit(server, context, session)
            assert response.status == 200
            session = response.session

    with ThreadPoolExecutor() as pool:
        visitors = pool.map(come_back, VERSIONS * 2)
        for _ in range(3):
            server.reload()
        list(visitors)
    server.stop(signal.SIGQUIT)
