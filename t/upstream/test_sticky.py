"""Sticky sessions by cookie, route and learning."""

import hashlib

import pytest

from harness import hangs, wait_until

pytestmark = [pytest.mark.any_engine, pytest.mark.modules("upstream_sticky")]


def md5(text):
    return hashlib.md5(str(text).encode()).hexdigest()


def visit(server, cookie=None, path="/"):
    response = server.get(path, {"Cookie": cookie})
    return response.text if response.status == 200 else response.status, response.headers["X-Sticky"]


@pytest.mark.parametrize("method", ["", pytest.param("least_conn;", marks=pytest.mark.modules("upstream_least_conn")),
                                    pytest.param("hash $uri consistent;", marks=pytest.mark.modules("upstream_hash"))])
def test_cookie_names_the_peer(proxy, backends, method):
    a, b, c = backends("abc")
    ids = {"a": md5(a), "b": "bee", "c": "sea"}
    server = proxy(f'sticky cookie srv-id; server {a}; server {b} sid="bee"; server {c} route=sea; {method}')
    first = server.get("/")
    assert (first.headers["Set-Cookie"], first.headers["X-Sticky"]) == (f"srv-id={ids[first.text]}; path=/", "NEW")
    assert [visit(server, f"x=1; srv-id={ids[letter]}") for letter in "ccabb"] == \
        [(letter, "HIT") for letter in "ccabb"]


@pytest.mark.parametrize("secret, value", [("pepper", "pepper"), ("s.$remote_addr", "s.127.0.0.1")])
def test_secret_hides_the_id(proxy, backends, secret, value):
    a, b = backends("ab")
    server = proxy(f"sticky_secret {secret}; server {a}; server {b} sid=bee; sticky cookie id path=;")
    assert [server.get("/").headers["Set-Cookie"] for _ in "ab"] == \
        [f"id={md5(md5(a) + value)}", f"id={md5('bee' + value)}"]
    assert [visit(server, f"id={md5('bee' + value)}") for _ in range(2)] == [("b", "HIT")] * 2
    assert visit(server, "id=bee") == ("a", "MISS")


def test_a_forged_cookie_is_a_miss(proxy, backends):
    a, outsider = backends("ax")
    server = proxy(f"server {a}; sticky cookie id;")
    for forged in (outsider, md5(outsider), md5(a)[:-1], md5(a) + "0", "x" * 4000, "\xff%00"):
        assert visit(server, f"id={forged}") == ("a", "MISS")
    assert outsider.connections == []


def test_a_failed_peer_loses_its_session(proxy, origin, backends):
    a, = backends("a")
    response = proxy(f"server {a} sid=a; server {origin.down()} sid=b; sticky cookie id;").get("/", {"Cookie": "id=b"})
    assert (response.headers["X-Sticky"], response.headers["Set-Cookie"]) == ("HIT, MISS", "id=a; path=/")


def test_strict_sessions_go_nowhere_else(proxy, origin, backends):
    a, b = backends("ab")
    server = proxy(f"""server {a}; server {b} sid=b backup; server {origin.down()} sid=dead;
                       sticky cookie id; sticky_strict on;""")
    assert [visit(server, cookie) for cookie in (None, "id=b", "id=dead", "id=dead")] == \
        [("a", "NEW"), ("b", "HIT"), (502, "HIT"), (502, "MISS")]


def test_a_draining_peer_takes_only_its_sessions(proxy, backends):
    a, b = backends("ab")
    server = proxy(f"server {a} route=a drain; server {b} route=b; sticky route $arg_r $cookie_r;")
    assert server.order(3) == "bbb"
    assert [visit(server, "r=a"), visit(server, "r=a", "/?r=b"), visit(server, "r=z")] == \
        [("a", "HIT"), ("b", "HIT"), ("b", "MISS")]
    assert "Set-Cookie" not in server.get("/").headers


@pytest.mark.parametrize("attributes, query, expected", [
    ("expires=max httponly secure samesite=lax domain=.example.com path=/app", "",
     "; expires=Thu, 31-Dec-37 23:55:55 GMT; max-age=315360000; httponly; samesite=lax; domain=.example.com; "
     "path=/app; secure"),
    ("max-age=3600 Partitioned domain=$arg_d secure=auto", "", "; max-age=3600; Partitioned; path=/"),
    ("domain=$arg_d samesite=$arg_s path=", "d=a;secure&s=odd", "; domain=a%3Bsecure; samesite=strict"),
])
def test_cookie_attributes(proxy, backends, attributes, query, expected):
    server = proxy(f"server {backends('a')[0]} sid=a; sticky cookie id {attributes};")
    assert server.get(f"/?{query}").headers["Set-Cookie"] == f"id=a{expected}"


@pytest.mark.modules("ssl")
def test_secure_auto_follows_the_connection(weir, origin, certs):
    server = weir(f"""upstream app {{ server {origin()} sid=a; sticky cookie id secure=auto; }}
                      server {{ listen @port ssl; {certs()} location / {{ proxy_pass http://app; }} }}""")
    assert server.get("/", tls=certs.client()).headers["Set-Cookie"] == "id=a; path=/; secure"


def starts_sessions(letter):
    return lambda request: request.reply(letter, headers={"Set-Cookie": f"sid={request.query}"})


@pytest.fixture
def learning(proxy, origin):
    def start(options, **more):
        a, b = origin(starts_sessions("a")), origin(starts_sessions("b"))
        group = f"server {a}; server {b}; sticky learn create=$upstream_cookie_sid lookup=$cookie_sid {options};"
        return proxy(group, **more), group, b
    return start


@pytest.mark.threads
def test_learned_sessions_outlive_a_reload_and_follow_a_failover(learning):
    server, group, b = learning("zone=z:1m", main="worker_processes 2;")
    assert [visit(server, path=f"/?{name}") for name in ("one", "two")] == [("a", "NEW"), ("b", "NEW")]
    server.regroup(group + "sticky_secret s;")
    assert [visit(server, f"sid={name}") for name in ("two", "two", "one")] == \
        [("b", "HIT"), ("b", "HIT"), ("a", "HIT")]
    assert visit(server, "sid=unknown")[1] == "MISS"
    b.stop()
    assert visit(server, "sid=two")[0] == "a"
    assert visit(server, "sid=two") == ("a", "HIT")


@pytest.mark.limit("learned sessions")
def test_learned_sessions_stay_within_their_zone(learning):
    server, _, _ = learning("zone=z:4k")
    for name in range(40):
        visit(server, path=f"/?{name}")
        assert visit(server, "sid=0")[1] == "HIT"
    assert [name for name in range(40) if visit(server, f"sid={name}")[1] == "HIT"] == [0, *range(25, 40)]


def test_learned_sessions_expire(learning):
    server, _, _ = learning("zone=z:1m timeout=20ms header")
    visit(server, path="/?one")
    wait_until(lambda: visit(server, "sid=one")[1] == "MISS", "the session's end")


@pytest.mark.parametrize("line, message", [
    ("cookie a=b", "invalid cookie name"), ("cookie id expires=soon", "invalid parameter"),
    ("cookie id samesite=odd", "invalid parameter"), ("cookie id path=/a path=/b", "duplicate parameter"),
    ("route plain", "invalid variable name"), ("glue x", "invalid parameter"),
    ("learn create=$arg_a lookup=$arg_a", '"zone" parameter'), ("learn zone=z", "invalid zone size"),
    ("learn create=$arg_a lookup=$arg_a zone=z:1m sync", "not supported"),
])
def test_mistakes_are_refused(weir, line, message):
    assert message in weir.refuses(f"upstream app {{ server 127.0.0.1; sticky {line}; }}")


def test_a_queued_session_of_a_draining_peer_is_not_held_up_by_others(proxy, origin, gate):
    a, b = origin(gate("a")), origin(hangs)
    server = proxy(f"server {a} sid=a drain max_conns=1; server {b} max_conns=1; sticky route $arg_to; queue 9;")
    connections = [server.connect() for _ in range(4)]
    for connection, target in zip(connections, ("/held?to=a", "/", "/", "/?to=a")):
        connection.send_request("GET", target)
        assert server.raw(b"nonsense\r\n\r\n").status == 400  # the loop has seen the request by now
    gate.open()
    assert connections[3].response().text == "a"
