"""The limits on groups and on DNS."""

import socket
import struct
import time

import pytest

from harness import replies, wait_until
from harness.clock import StoppedClock

pytestmark = [pytest.mark.any_engine]


@pytest.mark.limit("a server's weight", "name servers of a resolver", "an upstream's name")
@pytest.mark.parametrize("block, most, message", [
    (lambda count: f"upstream app {{ server 127.0.0.1 weight={count}; }}", 1_000_000, "invalid parameter"),
    (lambda count: f"upstream app {{ server 127.0.0.1 sid={'x' * count}; }}", 32, "invalid parameter"),
    (lambda count: f"upstream app {{ server 127.0.0.1 route={'x' * count}; }}", 32, "invalid parameter"),
    (lambda count: f"upstream {'x' * count} {{ server 127.0.0.1; }}", 299, "invalid upstream name"),
    (lambda count: f"resolver {'127.0.0.1 ' * count};", 16, "at most 16 name servers"),
], ids=["weight", "sid", "route", "name", "resolver"])
def test_the_most_that_loads(weir, block, most, message):
    assert weir.check(block(most)).ok
    assert message in weir.refuses(block(most + 1))


@pytest.mark.no_sanitizer
@pytest.mark.modules("upstream_hash")
@pytest.mark.limit("points on a consistent hash ring")
def test_a_ring_is_scaled_down(proxy, backends):
    """Unscaled, its points would take 1.6 GB."""
    a, b = backends("ab")
    server = proxy(f"hash $args consistent; server {a} weight=1000000; server {b} weight=250000;")
    with server.connect() as client:
        assert 50 < [client.get(f"/?{key}").text for key in range(100)].count("a") < 98


class QuickNames:
    """A name server for thousands of questions. A name has as many addresses on loopback as its first label says."""

    def __init__(self, origin, ttl=3600):
        self.ttl, self.asked = ttl, []
        self.udp = origin.udp(lambda query: self.answer(query, 512))
        origin.tcp(self.converse, port=self.udp.port)

    def __str__(self):
        return str(self.udp)

    def answer(self, query, room):
        count = int(query[13:13 + query[12]])
        records = [b"\xc0\x0c" + struct.pack(">HHIHI", 1, 1, self.ttl, 4, 0x7f000001 + n) for n in range(count)]
        if len(query) + 16 * count > room:
            return query[:2] + b"\x83\x80" + query[4:]
        self.asked.append(query)
        return query[:2] + struct.pack(">HHHI", 0x8180, 1, count, 0) + query[12:] + b"".join(records)

    def converse(self, connection):
        answer = self.answer(connection.read(int.from_bytes(connection.read(2), "big")), 65535)
        connection.send(len(answer).to_bytes(2, "big") + answer).read_all()


def looking_up(names):
    """Looks up the request's host, and answers 403 without connecting to it."""
    return f"""resolver {names} ipv6=off; keepalive_requests 10000; access_log off;
        server {{ listen @port; location / {{ proxy_pass http://$host; proxy_allow_upstream 0; }} }}"""


def questions_for(server, names, *hosts):
    before = len(names.asked)
    with server.connect() as client:
        for at in range(0, len(hosts), 100):
            client.send("".join(f"HEAD / HTTP/1.1\r\nHost: {host}\r\n\r\n" for host in hosts[at:at + 100]))
            assert all(client.response("HEAD").status == 403 for _ in hosts[at:at + 100])
    return len(names.asked) - before


@pytest.mark.no_sanitizer
@pytest.mark.limit("a resolver's cache")
def test_the_cache_forgets_the_least_recently_used_and_skips_large_answers(weir, origin):
    names = QuickNames(origin)
    server, hosts = weir(looking_up(names), log_level="crit"), [f"1.n{number}.test" for number in range(4096)]
    assert questions_for(server, names, *hosts, hosts[0]) == 4096
    assert questions_for(server, names, "64.test", "64.test", hosts[0], hosts[2]) == 1
    assert questions_for(server, names, hosts[1]) == 1
    assert questions_for(server, names, "65.test", "65.test") == 2


@pytest.mark.limit("a resolver's cache")
def test_an_answer_lasts_a_day_at_most(weir, origin):
    names = QuickNames(origin, ttl=1_000_000)
    clock = StoppedClock(server := weir.prepare(looking_up(names)))
    asked = []
    for seconds in (0, 86_399, 1):
        clock.advance(seconds)
        asked.append(questions_for(server, names, "1.test"))
    assert asked == [1, 0, 1]


@pytest.mark.limit("addresses of a name", "peers that DNS or live edits add", megabytes=256)
def test_addresses_of_a_name_and_peers_of_a_group(proxy, origin):
    servers = "".join(f"server 2000.test:{port} resolve;" for port in range(1, 66))
    server = proxy(f"{servers} resolver {QuickNames(origin)} ipv6=off;")
    server.wait_log(f'upstream "app" has no room for {65 * 1024 - 65536} more addresses')


@pytest.mark.limit("addresses of a name")
def test_aliases(weir, dns):
    names = dns("".join(f"a{n + 1}.test. 9 CNAME a{n}.test.\n" for n in range(17)) + "a0.test. 9 A 127.0.0.1")
    server = weir(looking_up(names))
    assert [server.get("/", {"Host": f"a{n}.test"}).status for n in (16, 17)] == [403, 502]


@pytest.mark.limit("addresses of a name")
def test_priorities_from_the_eighth_on_are_one(proxy, dns, origin):
    targets = [origin.down() for _ in range(7)] + [origin(replies(letter)) for letter in "ab"]
    names = dns("host.test. 60 A 127.0.0.1\n" + "".join(
        f"_http._tcp.app.test. 60 SRV {priority} 1 {target.port} host.test.\n"
        for priority, target in enumerate(targets)))
    server = proxy(f"server app.test service=http resolve fail_timeout=1h; resolver {names};")
    assert sorted(server.order(4)) == list("aabb")
    targets[6].start()
    server.regroup(f"server app.test service=http resolve max_fails=0; resolver {names};")
    assert server.order(2) == "okok"


@pytest.mark.limit("DNS queries in progress")
def test_further_queries_wait_their_turn(weir, origin):
    def sockets():
        return sum(found.type == socket.SOCK_DGRAM for found in server.worker.connections("inet"))

    names = QuickNames(origin)
    names.udp.handler = lambda query: names.answer(query, 512) if b"last" in query else None
    server = weir(looking_up(names) + "resolver_timeout 5m;")
    clients = [server.connect().send_request("GET", "/", headers={"Host": f"1.n{n}.test"}) for n in range(256)]
    wait_until(lambda: sockets() == 256, "a socket for each query")
    last = server.connect().send_request("GET", "/", headers={"Host": "1.last.test"})
    assert last.silent(0.1) and sockets() == 256
    clients[0].reset()
    assert last.response().status == 403


@pytest.mark.limit("lookups of a `resolve` server")
def test_a_ttl_of_nothing_counts_as_a_second(proxy, origin):
    names, began = QuickNames(origin, ttl=0), time.monotonic()
    proxy(f"server 1.test resolve; resolver {names} ipv6=off;")
    wait_until(lambda: len(names.asked) >= 2, "the second lookup")
    assert time.monotonic() - began > 0.95


@pytest.mark.modules("http_mirror")
@pytest.mark.limit("requests that wait for a group's first DNS answer")
def test_requests_that_wait_for_the_first_answer(weir, origin):
    server = weir.prepare(f"""resolver {origin.udp(lambda query: None)}; upstream app {{ server app.test resolve; }}
        server {{ listen @port;
            location / {{ {"mirror /mirror;" * 4100} }}
            location /mirror {{ proxy_pass http://app; }}
            location /nudge {{ return 204; }} }}""", events="worker_connections 5000;")
    clock = StoppedClock(server)
    server.get("/")
    server.wait_log("upstream queue is full", count=4)
    clock.advance(4)
    server.get("/nudge")
    assert "no live upstreams" not in server.log
    clock.advance(1)
    server.get("/nudge")
    server.wait_log("no live upstreams", count=4096)
    assert server.log.count("upstream queue is full") == 4
