"""The rows of docs/limits.md on what TLS asks of others: memcached, OCSP responders and the stapling command."""

import os
import threading

import pytest

from harness import TIMEOUT, hangs, replies, sends, wait_until
from harness.clock import StoppedClock
from harness.dns import NameServer
from harness.tls import first_flight

pytestmark = [pytest.mark.modules("ssl"), pytest.mark.any_engine]

ONE_LOOP = "worker_processes 1;"


@pytest.fixture
def reporting(certs):
    return lambda settings: f"server {{ listen @port ssl; {certs()} {settings} return 200 $ssl_session_reused; }}"


@pytest.mark.limit("memcached requests", "a memcached reply")
def test_handshakes_go_on_without_a_memcached_that_owes_1024_replies(weir, origin, client, visit, reporting):
    asked = []

    def never_answers(connection):
        connection.socket.settimeout(None)
        while True:
            asked.append(connection.read_until(b"get nghttpx:"))

    memcached, context = origin.tcp(never_answers), client("TLSv1_2")
    server = weir.prepare(reporting(f"ssl_session_tickets off; ssl_session_memcached {memcached};"),
                          events="worker_connections 2000;")
    clock = StoppedClock(server, main=ONE_LOOP)
    session = visit(server, context).session
    hello = first_flight(context, session=session)
    waiting = [server.connect().send(hello) for _ in range(1024)]
    wait_until(lambda: len(asked) == 1024, "a question for each")
    assert visit(server, context, session).text == "."
    assert all(connection.silent() for connection in waiting)

    for connection in waiting[1:]:
        connection.close()
    clock.advance(0.5)
    assert waiting[0].read(1) == b"\x16"
    clock.advance(1.75)
    assert visit(server, context, session).text == "." and len(memcached.connections) == 1
    clock.advance(0.25)
    server.connect().send(hello)
    wait_until(lambda: len(asked) == 1025, "memcached to be asked again")


@pytest.mark.limit("memcached requests")
def test_sessions_are_not_queued_for_a_memcached_that_does_not_read(weir, origin, scratch, client, visit, reporting,
                                                                    bulky):
    released = threading.Event()
    memcached = origin.tcp(lambda connection: released.wait(), unix=scratch.dir / "memcached")
    server = weir.prepare(reporting(f"""ssl_session_tickets off; ssl_session_memcached {memcached};
                                        ssl_verify_client optional_no_ca;"""))
    StoppedClock(server, main=ONE_LOOP)
    context = client("TLSv1_2", bulky(15_000))
    sessions = [visit(server, context).session for _ in range(100)]
    assert visit(server, context, sessions[0]).text == "."  # had it asked, the stopped clock would hold it for ever
    released.set()


@pytest.mark.limit("a memcached reply")
def test_ticket_keys_beyond_64_are_ignored(weir, origin, client, visit, reporting):
    keys = [os.urandom(48) for _ in range(65)]
    record = b"\0\0\0\1" + b"".join(b"\0\x30" + key for key in keys)

    def answers(connection):
        connection.read_line()
        connection.send(b"VALUE nghttpx:tls-ticket-key 0 %d\r\n%s\r\nEND\r\n" % (len(record), record))

    fed, context = weir(reporting(f"ssl_session_ticket_memcached {origin.tcp(answers)};")), client()
    fed.wait_log("took ticket keys")
    for key, mark in (keys[63], "r"), (keys[64], "."):
        other = weir(reporting("ssl_session_ticket_key key;"), files={"key": key})
        assert visit(fed, context, visit(other, context).session).text == mark


@pytest.fixture
def checking(certs, reporting):
    return lambda settings: reporting(f"""ssl_verify_client on; ssl_client_certificate {certs.ca.cert};
                                          ssl_ocsp leaf; {settings}""")


@pytest.mark.limit("session and OCSP caches")
def test_a_full_ocsp_cache_drops_the_oldest_verdict(weir, certs, client, responder, checking):
    responder.good = ann, bob = certs("ann"), certs("bob")
    server = weir(checking(f"ssl_ocsp_responder {responder.url}; ssl_ocsp_cache shared:o:100;"))
    for certificate, questions in (ann, 1), (ann, 1), (bob, 2), (ann, 3):
        assert server.get("/", tls=client(certificate=certificate)).status == 200
        assert len(responder.origin.requests) == questions


@pytest.mark.limit("an OCSP request")
def test_four_silent_responders_get_ten_seconds_each(weir, origin, certs, client, checking):
    hosts, first = [f"127.0.0.{number}" for number in range(1, 7)], origin(hangs)
    silent = [first] + [origin(hangs, host=host, port=first.port) for host in hosts[1:]]
    names = NameServer(origin, "".join(f"ocsp.test. 600 A {host}\n" for host in hosts))
    server = weir.prepare(checking(f"resolver {names} ipv6=off; ssl_ocsp_responder http://ocsp.test:{first.port};"))
    clock = StoppedClock(server, main=ONE_LOOP)
    connection = server.connect(tls=client(certificate=certs("ann"))).send_request("GET")
    for count in 1, 2, 3, 4:
        wait_until(lambda: sum(len(responder.requests) for responder in silent) == count, "the next address")
        clock.advance(10)
        server.connect().close()
    assert connection.response().status == 400
    server.wait_log("OCSP responder timed out")


@pytest.mark.limit("an OCSP request")
def test_a_responder_that_says_too_much_fails(weir, origin, certs, client, checking):
    def endless(request):
        request.send("HTTP/1.0 200 OK\r\n\r\n")
        for _ in range(256):
            request.send(bytes(1 << 20))

    responder = origin()
    server = weir(checking(f"ssl_ocsp_responder http://{responder};"))
    handlers = sends("HTTP/1.0 200 OK\r\nX: " + "x" * 8192, close=False), replies(bytes(65537)), endless
    for count, responder.handler in enumerate(handlers, 1):
        assert server.get("/", tls=client(certificate=certs("ann"))).status == 400
        server.wait_log("OCSP responder sent too much", count=count)


@pytest.fixture
def stapling(certs):
    """Servers whose certificates each need a staple."""
    return lambda count, settings: f"ssl_stapling on; ssl_trusted_certificate {certs.ca.cert}; {settings}" + "".join(
        f"server {{ listen @port ssl; server_name s{number}; {certs(f's{number}')} }}" for number in range(count))


@pytest.mark.limit("staple fetches")
def test_eight_staples_are_fetched_at_once(weir, origin, stapling):
    released = threading.Event()
    responder = origin(lambda request: released.wait(TIMEOUT) and request.reply("", 503))
    server = weir(stapling(12, f"ssl_stapling_startup on; ssl_stapling_responder http://{responder};"))
    responder.wait_requests(8)
    assert sum(held.raddr == ("127.0.0.1", responder.port) for held in server.worker.connections("tcp4")) == 8
    released.set()
    responder.wait_requests(12)


@pytest.mark.limit("`ssl_stapling_command`")
def test_two_commands_run_at_once_for_thirty_seconds(weir, stapling):
    server = weir.prepare(stapling(3, "ssl_stapling_command hangs;"),
                          files={"hangs": "#!/bin/sh\necho $1 >> @dir/started; exec sleep 60\n"})
    (server.dir / "hangs").chmod(0o755)
    clock = StoppedClock(server)
    server.wait_lines("started", 2)
    first, second = server.worker.children()
    clock.advance(29)
    assert first.is_running() and second.is_running()
    # A command may be running before its thread has read the clock, so one step is not enough.
    wait_until(lambda: clock.advance(5) or not (first.is_running() or second.is_running()), "both to be killed")
    server.wait_log("the command timed out", count=2)
    wait_until(lambda: clock.advance(0.125) or len(set(server.lines("started"))) == 3, "the third command")


@pytest.mark.limit("`ssl_stapling_command`")
def test_a_command_that_prints_too_much_is_killed(weir, stapling):
    server = weir(stapling(1, "ssl_stapling_command /usr/bin/yes;"))
    server.wait_log("the command printed too much")
    assert server.worker.children() == []
