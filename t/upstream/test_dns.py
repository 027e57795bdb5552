"""Names in *_pass with variables, and servers that follow DNS. Every name server here is the test's own."""

import collections
import os
import resource
from pathlib import Path

import pytest

from harness import replies, wait_until

SERVFAIL, REFUSED = 2, 5


def fails(code, only=None):
    def tamper(query, reply):
        if only in (None, query.q.qtype):
            reply.rr, reply.header.rcode = [], code
    return tamper


def silent(query, reply):
    return False


def wrong_id(query, reply):
    reply.header.id ^= 1


def wrong_question(query, reply):
    return reply.pack().replace(b"\3app", b"\3api")


def cut_short(query, reply):
    return reply.pack()[:-2] if reply.rr else None


def pointer_loop(query, reply):
    packed = bytes(query.reply().pack())
    record = b"\xc0\x0c\x00\x05\x00\x01\x00\x00\x00\x09\x00\x02" + (0xc000 + len(packed) + 12).to_bytes(2, "big")
    return packed[:7] + b"\x01" + packed[8:] + record


@pytest.fixture
def pair(origin):
    """Origins a and b on one port of 127.0.0.1 and 127.0.0.2; it returns the port."""
    port = origin(replies("a")).port
    origin(replies("b"), host="127.0.0.2", port=port)
    return port


@pytest.fixture
def by_variable(weir, pair):
    def start(settings, **options):
        return weir(f"server {{ listen @port; location / {{ {settings} proxy_pass http://$arg_name:{pair}; }} }}",
                    **options)
    return start


@pytest.mark.threads
def test_answers_are_cached_for_all_loops_and_across_a_reload(by_variable, dns):
    names = dns("app.test. 3600 A 127.0.0.2")
    server = by_variable(f"resolver {names};", main="worker_processes 2;")
    assert [server.get(f"/?name={name}").text for name in ("app.test", "APP.test") * 3] == ["b"] * 6
    server.reload()
    assert server.get("/?name=app.test").text == "b"
    assert names.questions == [("app.test.", "A"), ("app.test.", "AAAA")]


def test_valid_overrides_the_ttl_and_ipv6_can_be_off(by_variable, dns):
    names = dns("app.test. 3600 A 127.0.0.1")
    server = by_variable(f"resolver {names} valid=50ms ipv6=off;")
    assert server.get("/?name=app.test").text == "a"
    names.zone = "app.test. 3600 A 127.0.0.2"
    wait_until(lambda: server.get("/?name=app.test").text == "b", "the new address")
    assert names.asked("app.test", "AAAA") == 0


def test_aliases_are_followed_but_not_for_ever(by_variable, dns):
    names = dns("www.test. 9 CNAME app.test.\napp.test. 9 A 127.0.0.2\nloop.test. 9 CNAME loop.test.")
    server = by_variable(f"resolver {names};")
    assert server.get("/?name=www.test").text == "b"
    assert server.get("/?name=loop.test").status == 502


def test_an_alias_that_only_the_ipv4_answer_names_is_not_followed(by_variable, dns):
    names = dns("www.test. 9 CNAME app.test.\napp.test. 9 A 127.0.0.2")
    names.tamper = fails(0, only=28)
    assert by_variable(f"resolver {names};").get("/?name=www.test").status == 502


def test_those_who_outwait_a_lost_query_get_a_new_one(weir, dns, pair):
    names, ids = dns("app.test. 9 A 127.0.0.2"), []

    def loses_the_first(query, reply):
        ids.append(query.header.id)
        return False if query.header.id == ids[0] else None

    names.tamper = loses_the_first
    server = weir(f"""resolver {names} ipv6=off;
        server {{ listen @port;
            location /hasty {{ resolver_timeout 300ms; proxy_pass http://$arg_name:{pair}; }}
            location /patient {{ proxy_pass http://$arg_name:{pair}; }} }}""")
    hasty = server.connect().send_request("GET", "/hasty?name=app.test")
    wait_until(lambda: ids, "the question")
    assert server.get("/patient?name=app.test").text == "b"
    assert hasty.response().status == 502


def test_a_truncated_answer_is_asked_for_again_over_tcp(by_variable, dns):
    names = dns("app.test. 9 A 127.0.0.2\n" * 50)
    assert by_variable(f"resolver {names};").get("/?name=app.test").text == "b"


def test_a_silent_or_absent_name_server_is_passed_over(by_variable, dns, scratch):
    mute, names = dns(), dns("app.test. 0 A 127.0.0.2")
    mute.tamper = silent
    server = by_variable(f"resolver {mute} 127.0.0.1:{scratch.port} {names} tries=16; resolver_timeout 8s;")
    assert [server.get("/?name=app.test").text for _ in range(3)] == ["b"] * 3
    assert mute.asked("app.test") >= 1


def test_a_refusal_of_one_family_does_not_hide_the_other(by_variable, dns):
    names = dns("app.test. 9 A 127.0.0.2")
    names.tamper = fails(REFUSED, only=28)
    assert by_variable(f"resolver {names};").get("/?name=app.test").text == "b"


@pytest.mark.parametrize("name, tamper, timeout, reason", [
    ("none.test", None, "20s", "3: Host not found"),
    ("app.test", fails(SERVFAIL), "20s", "2: Server failure"),
    ("app.test", cut_short, "20s", "Malformed"),
    ("app.test", pointer_loop, "20s", "Malformed"),
    ("app.test", silent, "100ms", "timed out"),
    ("app.test", wrong_id, "100ms", "timed out"),
    ("app.test", wrong_question, "100ms", "timed out"),
    ("a..test", None, "20s", "Host not found"),
])
def test_failures_are_logged(by_variable, dns, name, tamper, timeout, reason):
    names = dns("app.test. 9 A 127.0.0.1")
    names.tamper = tamper
    server = by_variable(f"resolver {names}; resolver_timeout {timeout};")
    assert server.get(f"/?name={name}").status == 502
    server.wait_log(f"{name} could not be resolved .*{reason}")


def test_a_client_may_leave_during_a_lookup(by_variable, dns):
    names = dns("app.test. 9 A 127.0.0.1")
    names.tamper = silent
    server = by_variable(f"resolver {names}; access_log @dir/done;")
    connection = server.connect()
    connection.send_request("GET", "/?name=app.test")
    wait_until(lambda: names.asked("app.test", "AAAA"), "the question")
    connection.reset()
    server.wait_log(" 499 ", file="done")
    names.tamper = None
    assert server.get("/?name=app.test").text == "a"


def test_without_a_resolver_the_hosts_file_applies(by_variable, proxy, pair):
    assert by_variable("").get("/?name=localhost").text == "a"
    assert proxy(f"server localhost:{pair} resolve;").order(3) == "aaa"


@pytest.mark.ipv6
@pytest.mark.parametrize("host", ["127.0.0.1", "::1"])
@pytest.mark.parametrize("target", ["both.test:{}", "$arg_name:{}"])
def test_a_name_falls_back_between_families(weir, origin, dns, host, target):
    backend, names = origin(host=host), dns("both.test. 9 A 127.0.0.1\nboth.test. 9 AAAA ::1")
    server = weir(f"""resolver {names}; upstream_resolve on; proxy_next_upstream off;
        server {{ listen @port; location / {{ proxy_pass http://{target.format(backend.port)}; }} }}""")
    assert [server.post("/?name=both.test", b"x").status for _ in range(3)] == [200] * 3
    backend.stop()
    assert [server.get("/?name=both.test").status for _ in range(2)] == [502] * 2
    backend.start()
    assert [server.post("/?name=both.test", b"x").status for _ in range(3)] == [200] * 3


@pytest.mark.threads
def test_a_server_follows_dns_and_keeps_its_last_good_addresses(proxy, dns, pair):
    names = dns("app.test. 1 A 127.0.0.1")
    group = f"server app.test:{pair} resolve; resolver {names};"
    server = proxy(group, main="worker_processes 2;")
    assert server.order(2) == "aa"
    names.zone += "\napp.test. 1 A 127.0.0.2"
    wait_until(lambda: "b" in server.order(2), "the second address")

    names.tamper = fails(SERVFAIL)
    server.regroup(group + "keepalive 2;")
    server.wait_log(r'app.test could not be resolved \(2: Server failure\) for upstream "app"')
    assert sorted(server.order(4)) == list("aabb")

    names.zone, names.tamper = "", None
    wait_until(lambda: server.get("/").headers["X-Tried"] == "app", "the end of the name")


def test_upstream_resolve_starts_before_the_name_exists(weir, dns, pair):
    names = dns()
    server = weir(f"""
        upstream app {{ server late.test:{pair}; }}
        server {{
            listen @port;
            location / {{ proxy_pass http://app; }}
            location /bare {{ proxy_pass http://late.test:{pair}; }}
        }}
        upstream_resolve on; resolver {names};""")
    assert [server.get(path).status for path in ("/", "/bare")] == [502, 502]
    names.zone = "late.test. 1 A 127.0.0.2"
    wait_until(lambda: server.get("/").text == server.get("/bare").text == "b", "the name")


def test_service_follows_priority_and_weight(proxy, dns, backends):
    a, b, c, d = backends("abcd")
    records = [(10, 3, a), (10, 1, b), (30, 9, d), (20, 0, c)]
    names = dns("host.test. 60 A 127.0.0.1\n_http._tcp.app.test. 60 SRV 10 9 1 gone.test.\n" + "".join(
        f"_http._tcp.app.test. 60 SRV {priority} {weight} {backend.port} host.test.\n"
        for priority, weight, backend in records))
    server = proxy(f"server app.test service=http resolve; resolver {names};")
    assert collections.Counter(server.order(8)) == {"a": 6, "b": 2}
    a.stop()
    b.stop()
    assert server.order(3) == "ccc"
    c.stop()
    assert server.order(2) == "dd"


@pytest.mark.limit("peers that DNS or live edits add")
def test_a_zone_caps_the_addresses(proxy, dns, pair):
    names = dns("".join(f"app.test. 60 A 127.0.0.{n}\n" for n in range(1, 131)))
    server = proxy(f"zone z 32k; server app.test:{pair} resolve; resolver {names};")
    assert server.order(2) == "ab"
    server.wait_log('upstream "app" has no room for 2 more addresses')


def test_a_failing_srv_target_keeps_its_addresses_and_hides_no_other(proxy, dns, backends):
    a, b, c = backends("abc")
    names, broken = dns(), {"b.test."}

    def offer(**targets):
        names.zone = "".join(f"_http._tcp.app.test. 1 SRV 1 1 {backend.port} {name}.test.\n{name}.test. 1 A 127.0.0.1\n"
                             for name, backend in targets.items())

    names.tamper = lambda query, reply: fails(SERVFAIL)(query, reply) if str(query.q.qname) in broken else None
    offer(a=a, b=b)
    group = f"server app.test service=http resolve; resolver {names};"
    server = proxy(group)
    assert server.order(2) == "aa"
    broken = {"a.test."}
    offer(a=a, c=c)
    server.regroup(group + "keepalive 2;")
    wait_until(lambda: sorted(server.order(2)) == ["a", "c"], "the new target beside the failing one")


def test_a_server_that_gains_resolve_keeps_its_addresses(proxy, dns, pair):
    names = dns()
    names.tamper = fails(SERVFAIL)
    server = proxy(f"server localhost:{pair};")
    server.regroup(f"server localhost:{pair} resolve; resolver {names};")
    server.wait_log("localhost could not be resolved")
    assert server.order(2) == "aa"


@pytest.mark.no_sanitizer
def test_idle_connections_make_room_for_a_query(weir, origin, dns):
    names, backend = dns("app.test. 9 A 127.0.0.1"), origin()
    server = weir(f"""resolver {names}; upstream kept {{ server {backend}; }}
        server {{ listen @port; location / {{ proxy_pass http://$arg_to; proxy_allow_upstream $arg_allowed; }} }}""",
                  main="" if os.geteuid() else "user root;")
    client = server.connect()
    assert client.get("/?to=kept&allowed=1").status == 200
    worker = server.worker
    taken = {int(link.name) for link in Path(f"/proc/{worker.pid}/fd").iterdir()}
    first_free = min(set(range(len(taken) + 1)) - taken)
    worker.rlimit(resource.RLIMIT_NOFILE, (first_free, first_free))
    wait_until(lambda: client.get("/?to=app.test").status == 403, "the name to be resolved")


def test_a_thread_pool_without_a_queue_still_works(by_variable):
    assert by_variable("", main="thread_pool default threads=1 max_queue=0;").get("/?name=localhost").text == "a"
