"""The limits of QUIC's handshakes, tokens, packets and rates."""

import contextlib
import ctypes
import hashlib
import os
import re
import select
import socket
import struct
import time

import pytest

from harness import echoes, wait_until
from harness.clock import StoppedClock
from harness.http3 import ENCODER, SERVER_DECODER, Http3, prefixed
from harness.quic import APPLICATION, HANDSHAKE, Stream, numbers, vector

pytestmark = [pytest.mark.any_engine, pytest.mark.modules("http_v3", "http_rewrite")]

RECORD_OVERFLOW = 0x116
NO_ERROR = 0x100


def waiting_datagrams(udp):
    while select.select([udp], [], [], 0)[0]:
        yield udp.recv(65536)


@pytest.mark.limit("QUIC handshakes that have not answered a Retry")
@pytest.mark.parametrize("inside, events", [("quic_max_handshakes 2;", ""), ("", "worker_connections 4;")])
def test_retry_turns_on_beyond_the_cap_and_off_again(weir, site, h3, inside, events):
    server = weir(site(f"{inside} return 204;"), events=events)
    half_open = [h3(server, shake=False) for _ in range(2)]
    late = h3(server)
    assert (late.request().status, late.retried) == (204, True)
    for connection in half_open:
        connection.shake()
        connection.wait(lambda: connection.new_token)
    assert not h3(server).retried


@pytest.mark.limit("bytes to a QUIC address that is not proved", "time for a QUIC handshake")
def test_an_unproven_address_gets_at_most_three_times_its_bytes(weir, site, h3, certs):
    large = certs(names=[f"name-{number}.example.com" for number in range(400)])
    server = weir(site("quic_initial_rtt 1ms; client_header_timeout 500ms;", certificate=large))
    connection = h3(server, shake=False)
    server.wait_log("quic client timed out")
    received = sum(map(len, waiting_datagrams(connection.socket)))
    assert 2 * connection.bytes_sent < received <= 3 * connection.bytes_sent


class EndlessHello(Http3):
    def _hello(self, *arguments):
        return b"\1" + (16 << 10).to_bytes(3, "big") + bytes(100)


class EndlessFlight(Http3):
    """Instead of Finished, it sends the first 110 KB of a message of 16 MB."""

    def send(self, frames, level=APPLICATION, size=0):
        if level != HANDSHAKE or frames[0] != 6:
            return super().send(frames, level, size)
        for offset in range(0, 110 << 10, 11 << 10):
            super().send(numbers(6, offset, 11 << 10) + b"\x14\xff\xff\xff".ljust(11 << 10), level)


@pytest.mark.limit("a QUIC client's handshake messages")
@pytest.mark.parametrize("kind", [EndlessHello, EndlessFlight])
def test_too_large_a_handshake_is_refused(weir, site, h3, kind):
    assert h3(weir(site("")), kind, shake=False).closed() == RECORD_OVERFLOW


@pytest.mark.limit("stateless resets, version lists and refusals")
def test_answers_to_strangers_are_rationed(weir, site, h3):
    server = weir(site("return 204;"))
    connection, stranger, answers, began = h3(server), server.udp(), 0, time.monotonic()
    for _ in range(50):
        for _ in range(30):
            stranger.send(b"\x1f\0\0" + bytes(50))
            stranger.send(b"\xc0\x1a\x2a\x3a\x4a\0\0" + bytes(1200))
        connection.request()
        answers += len(list(waiting_datagrams(stranger)))
    assert 1000 <= answers <= 1010 + 1000 * (time.monotonic() - began)


def aged(age, by_retry):
    """A client that brings a token of this many seconds, sealed under the host key "secret"."""
    lib, key = ctypes.CDLL("libngtcp2_crypto_gnutls.so"), hashlib.sha512(b"secret").digest()[16:48]

    class Aged(Http3):
        def _begin(self):
            if not self.retried:
                host, port = self.socket.getsockname()
                address = struct.pack("=H", socket.AF_INET) + struct.pack("!H4s8x", port, socket.inet_aton(host))
                token, issued = ctypes.create_string_buffer(256), ctypes.c_uint64(time.time_ns() - age * 10**9)
                secret, cid = (key, ctypes.c_size_t(32)), struct.pack("N20s", len(self.peer_id), self.peer_id)
                size = lib.ngtcp2_crypto_generate_retry_token(token, *secret, 1, address, 16, cid, cid, issued) \
                    if by_retry else lib.ngtcp2_crypto_generate_regular_token(token, *secret, address, 16, issued)
                self.token = token.raw[:size]
            super()._begin()

    return Aged


@pytest.mark.limit("a QUIC token's life")
def test_tokens_expire(weir, site, h3):
    server = weir(site("quic_retry on; quic_host_key key; return 204;"), files={"key": "secret"})
    assert [h3(server, aged(age, False)).retried for age in (3500, 3601)] == [False, True]
    assert h3(server, aged(0, True)).request().status == 204
    assert h3(server, aged(11, True), shake=False).closed() == 0x0b


@pytest.mark.limit("a silent QUIC client")
def test_a_silent_client_is_forgotten(weir, site, h3):
    for inside, advertised in ("", 75_000), ("keepalive_timeout 1s;", 30_000):
        assert h3(weir(site(inside))).parameter(0x01) == advertised
    server = weir(site("quic_idle_timeout 300ms; quic_initial_rtt 20ms;"))
    h3(server, shake=False)
    server.wait_log("quic client timed out")


@pytest.mark.limit("a QUIC client's connection IDs")
@pytest.mark.parametrize("inside, most", [("", 2), ("quic_active_connection_id_limit 100;", 8)])
def test_too_many_connection_ids_end_the_connection(weir, site, h3, inside, most):
    connection = h3(weir(site(f"{inside} return 204;")))
    for number in range(1, most + 1):
        assert connection.request().status == 204
        connection.send(numbers(0x18, number, 0) + vector(1, os.urandom(8)) + os.urandom(16))
    assert connection.closed() == 0x09


class Tally(Stream):
    """Keeps no bytes, only how far they have come and whether the first have just come again."""
    furthest, has_first = 0, False

    def add(self, offset, data):
        self.furthest, self.has_first = max(self.furthest, offset + len(data)), self.has_first or offset == 0


class Withholding(Http3):
    """Acknowledges everything but the start of the first response."""

    def _acknowledge(self, number, level):
        stream = self.streams.setdefault(0, Tally())
        if not stream.has_first:
            super()._acknowledge(number, level)
        stream.has_first = False


@pytest.mark.limit("QUIC output that is not acknowledged")
def test_output_stops_when_too_much_is_unacknowledged(weir, site, h3):
    server = weir(site("root @dir; quic_congestion bbr; "), files={"file": ""})
    os.truncate(server.dir / "file", 1 << 30)
    connection = h3(server, Withholding, window=1 << 30)
    stream = connection.streams.setdefault(0, Tally())
    connection.start("/file")
    connection.wait(lambda: stream.furthest >= 16 << 20)
    for _ in range(20):
        connection.send(b"\1")
        connection.send(b"\1")
        connection.receive()
    assert stream.furthest < (16 << 20) + 3000
    connection.send(numbers(0x02, connection.largest[APPLICATION], 0, 0, connection.largest[APPLICATION]))
    connection.wait(lambda: stream.furthest > (16 << 20) + 3000)


@contextlib.contextmanager
def stopped(thread):
    seize, interrupt, detach, all_children = 0x4206, 0x4207, 17, 0x40000000
    libc = ctypes.CDLL(None)
    if libc.ptrace(seize, thread, None, None):
        pytest.skip("ptrace is not allowed")
    try:
        libc.ptrace(interrupt, thread, None, None)
        os.waitpid(thread, all_children)
        yield
    finally:
        libc.ptrace(detach, thread, None, None)


@pytest.mark.root
@pytest.mark.limit("datagrams on their way to another loop")
def test_datagrams_for_a_loop_that_is_far_behind_are_dropped(weir, site, h3):
    server = weir("log_format f $uri;" + site("""root @dir; access_log logs/access.log f;
        location /sync { access_log off; return 204; } location /who { access_log off; }"""),
                  main="worker_processes 2;")
    by_thread = {}
    for number in range(100):
        connection = h3(server)
        connection.request(f"/who{number}")
        by_thread[int(re.search(r"#(\d+):", server.wait_log(f'/who{number}"'))[1])] = connection
        if len(by_thread) == 2:
            break
    (thread, behind), (_, other) = by_thread.items()
    own_socket = behind.socket
    with stopped(thread):
        behind.socket = other.socket  # whose datagrams the other loop reads
        behind.start("/before")
        for _ in range(800):
            for _ in range(3):
                other.socket.send(b"\x43" + behind.peer_id + bytes(60_000))
            stream = other.streams[other.start("/sync")]
            other.wait(lambda: stream.ended)
        behind.start("/beyond")
        other.request("/sync")
        behind.socket = own_socket
    server.wait_lines("logs/access.log")
    behind.start("/after")
    assert server.wait_lines("logs/access.log", 2) == ["/before", "/after"]


@pytest.mark.limit("time for a QUIC client to acknowledge")
def test_a_client_cannot_stretch_the_wait_for_its_last_acknowledgements(weir, site, h3):
    class Mute(Http3):
        def _acknowledge(self, number, level):
            pass

    server = weir.prepare(site("keepalive_requests 1; return 204;"))
    clock = StoppedClock(server)
    connection = h3(server, Mute, limits={0x0b: 16_000})
    connection.request()
    clock.advance(11)
    connection.send(b"\1")
    assert connection.closed() == NO_ERROR


def test_table_updates_do_not_keep_a_finished_connection_open(weir, site, h3):
    connection = h3(weir(site("keepalive_requests 2; return 204;")))
    connection.write(ENCODER, b"\2" + prefixed(0x20, 5, 4096))
    connection.request()
    connection.request(end=False)

    def has_closed():
        heard = len(connection.streams[SERVER_DECODER].data)
        connection.write(ENCODER, b"\x41x\1y")
        connection.wait(lambda: connection.error or len(connection.streams[SERVER_DECODER].data) > heard)
        return connection.error

    assert wait_until(has_closed, "the connection to close") == NO_ERROR


def test_an_initial_packet_needs_an_id_of_eight_bytes_even_with_a_token(weir, site, h3):
    class Short(Http3):
        def _begin(self):
            self.peer_id = b"abc"
            super()._begin()

    server = weir(site("return 200 $connection;"))
    first = h3(server)
    short = h3(server, Short, token=first.wait(lambda: first.new_token), shake=False)
    assert h3(server).request().text == "2"
    assert not list(waiting_datagrams(short.socket))


@pytest.mark.modules("connection_rate")
@pytest.mark.parametrize("setting", ["connection_rate read", "connection_rate write"])
def test_a_rate_loses_no_bytes(weir, site, origin, h3, setting):
    connection = h3(weir(f"{setting}=500k:4k;" + site(f"location / {{ proxy_pass http://{origin(echoes)}; }}")))
    bodies = [os.urandom(30_000) for _ in range(2)]
    streams = [connection.start(method="POST", body=body) for body in bodies]
    assert [connection.response(stream).body for stream in streams] == bodies


@pytest.mark.modules("connection_rate")
@pytest.mark.parametrize("directive", ["connection_rate", "worker_rate"])
def test_rates_hold_up_streams(weir, site, h3, directive):
    server = weir(f"{directive} read=1:4k write=1:4k;" + site("""root @dir; client_header_timeout 1s;
        location /pad { return 204; }"""), files={"file": "x" * 100_000})
    connection = h3(server)
    assert connection.request("/pad", headers={"x": "v" * 3000}).status == 204
    download = connection.streams[connection.start("/file")]
    connection.start("/pad", headers={"x": "v" * 3000})
    connection.wait(lambda: len(download.data) > 3000)
    server.wait_log("client timed out")
    while select.select([connection.socket], [], [], 0)[0]:
        connection.receive()
    assert len(download.data) < 10_000
