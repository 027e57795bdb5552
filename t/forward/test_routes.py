"""routes, route_pass and routes_api. The pattern rules are compared with nghttpx's in test_differential.py."""

import collections
import threading

import pytest
from harness import hangs, replies, wait_until
from harness.dns import NameServer

pytestmark = [pytest.mark.modules("http_route_pass", "http_routes_api")]
logic = pytest.mark.any_engine
CONFIG, REVISION = "/api/v1beta1/backendconfig", "/api/v1beta1/configrevision"


def at(backend):
    return f"127.0.0.1,{backend.port}"


@pytest.fixture
def routed(weir):
    def start(*backends, block="", outside="", **options):
        lines = "".join(f'backend "{line}";\n' for line in backends)
        return weir(f"""{outside} server {{ listen @port; location / {{ route_pass r; }}
                                            location /api/ {{ routes_api r; }} }}
                        routes r {{ {lines} {block} }}""", **options)
    return start


@logic
def test_weights_within_weighted_groups(routed, named):
    a, b, c = named("a", "b", "c")
    server = routed(f"{at(a)};;group=x;group-weight=3;weight=2", f"{at(b)};;group=x", f"{at(c)};;group=y")
    assert collections.Counter(server.get("/").text for _ in range(24)) == {"a": 12, "b": 6, "c": 6}


@logic
def test_affinity(routed, named):
    a, b = named("a", "b")
    server = routed(f"{at(a)};;affinity=ip", at(b), f"{at(b)};/c/",
                    f"{at(a)};/c/;affinity=cookie;affinity-cookie-name=lb;affinity-cookie-path=/c;"
                    "affinity-cookie-secure=yes;affinity-cookie-stickiness=strict")
    seen = [{server.get("/", source=f"127.0.0.{host}").text for _ in range(2)} for host in range(1, 30)]
    assert all(len(each) == 1 for each in seen) and set.union(*seen) == {"a", "b"}
    first = server.get("/c/")
    cookie, *attributes = first.headers["Set-Cookie"].split("; ")
    assert {attribute.lower() for attribute in attributes} == {"path=/c", "secure"}
    assert {server.get("/c/", {"Cookie": cookie}).text for _ in range(4)} == {first.text}


@pytest.mark.parametrize("by_api", [False, True])
def test_a_fallen_backend_rises(routed, origin, by_api):
    up, down = origin(replies("up")), origin.down()
    lines = [at(up), f"{at(down)};;fall=1;rise=1"]
    server = routed(*lines[:2 - by_api], outside="max_backoff 50ms;")
    if by_api:
        assert server.post(CONFIG, "".join(f"backend={line}\n" for line in lines)).status == 200
    assert {server.get("/").text for _ in range(4)} == {"up"}
    down.start()
    wait_until(lambda: server.get("/").text == "ok", "the backend to rise")


@logic
def test_health_outlives_a_reload_and_a_replacement(routed, origin):
    up, down = origin(replies("up")), origin.down()
    server = routed(at(up), f"{at(down)};;fall=1")
    server.get("/"), server.get("/")
    down.start()
    server.reload()
    assert server.post(CONFIG, f"backend={at(up)}\nbackend={at(down)};;fall=1\nbackend={at(up)};/new").status == 200
    assert {server.get("/").text for _ in range(4)} == {"up"}


def test_dns_timeouts_and_unix_sockets(routed, origin, scratch):
    backend, names = origin(replies("named")), NameServer(origin, "app.test. 60 IN A 127.0.0.1")
    origin(replies("unix"), unix=scratch.dir / "s")
    server = routed(f"app.test,{backend.port};;dns", f"{at(origin(hangs))};/slow;read-timeout=50ms",
                    f"unix:{scratch.dir}/s;/u", outside=f"resolver {names} ipv6=off;")
    assert [server.get(path).text for path in ("/", "/u")] == ["named", "unix"]
    assert server.get("/slow").status == 504


@pytest.mark.modules("ssl", "http_v2")
def test_tls_sni_and_http2_towards_backends(weir, routed, certs):
    far = weir(f"server {{ listen @port ssl; {certs()} http2 on;"
               "return 200 '$server_protocol $ssl_server_name $host'; }")
    server = routed(f"{at(far)};;tls;proto=h2;sni=a.test", f"localhost,{far.port};/1;tls", block="family ipv4;")
    assert [server.get(path, {"Host": "b.test"}).text for path in ("/", "/1")] == [
        "HTTP/2.0 a.test b.test", "HTTP/1.1 localhost b.test"]


def test_an_upgrade_is_passed_on(routed, origin):
    def switches(request):
        request.send(b"HTTP/1.1 101 Switching\r\nUpgrade: chat\r\nConnection: upgrade\r\n\r\n")
        request.send(request.headers["Upgrade"].encode() + request.connection.read(2))
    client = routed(at(origin(switches))).connect()
    client.send_request("GET", "/", headers={"Upgrade": "chat", "Connection": "Upgrade"})
    assert client.read_head().status == 101
    client.send("!!")
    assert client.read(6) == b"chat!!"


@logic
@pytest.mark.modules("http_mruby")
def test_dnf_and_scripts_named_through_the_api(routed, origin):
    backend = origin()
    script = "class App; def on_req(env); env.resp.return 'mine' if env.req.path == '/s/'; end; end; App.new"
    server = routed(at(backend), f"{at(backend)};/s/;dnf;mruby=a.rb", f"{at(backend)};/b;mruby=bad.rb",
                    block="ignore_script_errors on;", files={"a.rb": script, "other.rb": script, "bad.rb": "end"})
    assert (server.post("/s/", b"data").text, server.get("/s/x").status, backend.requests) == ("mine", 500, [])
    assert server.get("/b").text == "ok"
    assert "not loaded" in server.post(CONFIG, f"backend={at(backend)};;mruby=other.rb").json()["data"]["message"]
    assert server.post(CONFIG, f"backend={at(backend)};;mruby={server.dir}/a.rb").status == 200
    assert server.get("/s/").text == "mine"


@pytest.mark.threads
def test_replacement_breaks_no_request_and_lasts_until_a_reload(routed, origin, named):
    gate = threading.Event()
    old, (new,) = origin(lambda request: (gate.wait(30), request.reply("old"))), named("new")
    server = routed(at(old), main="worker_processes 2;")
    waiting = server.connect()
    waiting.send_request("GET", "/")
    old.wait_requests(1)
    for _ in range(3):
        answer = server.request("PUT", CONFIG, f"# comment\nworkers=9\n\nbackend={at(new)}\n")
        assert answer.text == '{"status":"Success","code":200}'
    assert {server.get("/").text for _ in range(8)} == {"new"}
    gate.set()
    assert (waiting.response().text, waiting.get("/").text) == ("old", "new")
    before = server.get(REVISION).json()
    server.reload()
    assert server.get("/").text == "old"
    assert before == {"status": "Success", "code": 200, "data": {"configRevision": 0}} != server.get(REVISION).json()


BAD_LINES = {
    "backend=nonsense": "invalid backend address",
    "backend=AT;/a;weight=257": 'parameter "weight=257"',
    'backend=AT;/a;"\\\xff': "invalid backend parameter",
    "backend=AT;/a\0b": "control character",
    "backend=app.test,80;/a": '"dns"',
    "backend=AT;/a;affinity=cookie": "affinity-cookie-name",
    "backend=AT;;read-timeout=2": 'disagree about "read-timeout"',
    "backend=AT;;group-weight=2": 'disagree about "group-weight"',
    "backend": 'no "="',
}


@logic
def test_a_bad_body_names_its_line_and_changes_nothing(routed, named):
    old, new = named("old", "new")
    server = routed(at(old))
    for line, message in BAD_LINES.items():
        body = f"backend=AT;;read-timeout=1;group-weight=1\n\n{line}\n".replace("AT", at(new)).encode("latin-1")
        answer = server.post(CONFIG, body).json()
        assert (answer["status"], answer["code"], answer["data"]["line"]) == ("Failure", 400, 3)
        assert message in answer["data"]["message"]
    assert "catch-all" in server.post(CONFIG, f"backend={at(new)};/a").json()["data"]["message"]
    assert server.get("/").text == "old"


@logic
def test_ten_thousand_routes_through_the_api(routed, named):
    old, new = named("old", "new")
    server = routed(at(old))
    body = f"backend={at(old)}\n" + "".join(f"backend={at(new)};h{n}.test/p{n}/\n" for n in range(10000))
    assert server.post(CONFIG, body).status == 200
    assert [server.get(path, {"Host": "h9876.test"}).text for path in ("/p9876/x", "/p1/x")] == ["new", "old"]


@logic
@pytest.mark.parametrize("config, message", [
    ("routes r { backend 127.0.0.1,1; backend x; }", "invalid backend address"),
    ("routes r { backend '127.0.0.1,1;/a'; }", "catch-all"),
    ("routes r { backend 127.0.0.1,1;/a; }", "needs quotes"),
    ("routes r { backend 127.0.0.1,1; https_port 0; }", "invalid value"),
    ("server { listen @port; location / { route_pass r; } }", 'unknown routes "r"')])
def test_bad_blocks_are_refused(weir, config, message):
    assert message in weir.refuses(config)


@logic
def test_a_page_from_elsewhere_cannot_replace_the_routes(routed, named):
    old, new = named("old", "new")
    server = routed(at(old))
    for headers in ({"Origin": "http://other.test"}, {"Origin": "null"}, {"Sec-Fetch-Site": "cross-site"}):
        refused = server.post(CONFIG, f"backend={at(new)}", {"Content-Type": "text/plain", **headers})
        assert (refused.status, refused.json()["status"]) == (403, "Failure")
    assert server.get("/").text == "old"
    assert server.post(CONFIG, f"backend={at(new)}", {"Origin": "http://localhost"}).status == 200
    assert server.get("/").text == "new"


@logic
@pytest.mark.limit("patterns on all the lines", megabytes=256)
def test_a_short_body_cannot_ask_for_a_vast_table(routed, named):
    old, = named("old")
    server = routed(at(old))
    spread = ":".join(f"/{n}" for n in range(1000))
    for body, message in [(f"backend={at(old)};" + ":" * 10000, "more than 10000 backends"),
                          (f"backend={at(old)};" + ":" * 200000, "more than 200000 patterns"),
                          (f"backend={at(old)};/:{spread}\n" * 200, "more than 200000 patterns")]:
        refused = server.post(CONFIG, body)
        assert refused.status == 400 and message in refused.json()["data"]["message"]
    assert server.get("/").text == "old"


@logic
def test_a_replacement_that_a_reload_overtakes_leaves_names_followed(routed, origin):
    first = origin(replies("first"))
    origin(replies("second"), host="127.0.0.2", port=first.port)
    names = NameServer(origin, "app.test. 1 IN A 127.0.0.1")
    line = f"app.test,{first.port};;dns"
    server = routed(line, outside=f"resolver {names} valid=1s ipv6=off;")
    body = f"backend={line}"
    client = server.connect()
    client.send(f"POST {CONFIG} HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nContent-Length: {len(body)}\r\n\r\n")
    assert client.read_head().status == 100
    server.reload()
    client.send(body)
    assert client.response().status == 200
    wait_until(lambda: server.get("/").text == "first", "the first address")
    names.zone = "app.test. 1 IN A 127.0.0.2"
    wait_until(lambda: server.get("/").text == "second", "the second address")


@logic
@pytest.mark.limit("a body for `routes_api`")
def test_a_body_has_a_limit(routed, named):
    old, new = named("old", "new")
    server = routed(at(old))
    body = f"backend={at(new)}\n".ljust(1 << 20, "#")
    assert server.raw(f"POST {CONFIG} HTTP/1.1\r\nHost: a\r\nContent-Length: {len(body) + 1}\r\n\r\n").status == 413
    assert server.get("/").text == "old"
    assert (server.post(CONFIG, body).status, server.get("/").text) == (200, "new")
