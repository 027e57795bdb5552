"""mruby scripts: nghttpx's interface, what weir adds, and what a script cannot break."""

import os
import threading

import pytest
from harness import echoes, http2, replies

pytestmark = [pytest.mark.modules("http_mruby")]
logic = pytest.mark.any_engine


def app(request="", response=""):
    return (f"class App\n def on_req(env)\n{request}\n end\n def on_resp(env)\n{response}\n end\nend\nApp.new\n")


def ballast(spared):
    """Top-level code that fills the interpreter, but for so many blocks of 10 KB."""
    return f"$b = []\nbegin\nloop {{ $b << 'x' * 10_000 }}\nrescue NoMemoryError\n{spared}.times {{ $b.pop }}\nend\n"


@pytest.fixture
def scripted(weir, origin):
    """A proxy with one global script; its origin is `server.backend`."""
    def start(request="", response="", handler=None, inside="", outside="", script=None, **options):
        backend = origin(handler) if handler else origin()
        server = weir(f"""mruby_file app.rb; {outside}
                          server {{ listen @port; {inside} location / {{ proxy_pass http://{backend}; }} }}""",
                      files={"app.rb": script or app(request, response), **options.pop("files", {})}, **options)
        server.backend = backend
        return server
    return start


@logic
def test_manuals_example_of_changing_the_path_reroutes(scripted, named):
    apps, = named("apps")
    server = scripted('env.req.path = "/apps#{env.req.path}"',
                      inside=f"location /apps/ {{ proxy_pass http://{apps}; }}")
    assert server.get("/%7eann/../x%20y?q=%7e").text == "apps"
    assert apps.requests[0].target == "/apps/x%20y?q=%7e"


@logic
def test_manuals_example_of_guarding_a_path_by_address(scripted):
    server = scripted("""friends = ["127.0.0.1", "::1"]
        if env.req.path.start_with?("/log/") && !friends.include?(env.remote_addr) then
          env.resp.status = 404
          env.resp.return "permission denied"
        end""")
    assert server.get("/log/a").status == server.get("/a", source="127.0.0.2").status == 200
    for path in ("/log/a", "/x/../%6cog/a", "//log/a"):
        refused = server.get(path, source="127.0.0.2")
        assert (refused.status, refused.text) == (404, "permission denied")


@logic
def test_attributes_of_a_plain_request(scripted):
    server = scripted("""r = env.req
        env.resp.return [env.phase == Nghttpx::REQUEST_PHASE, env.remote_addr, env.server_addr, env.server_port,
          env.tls_used, env.tls_sni, env.tls_client_not_after, env.alpn, r.http_version_major, r.http_version_minor,
          r.method, r.scheme, r.authority, r.path, r.headers["x-a"], env.resp.status].inspect""")
    assert server.get("/p?q", [("X-A", "1"), ("x-a", "2")], version="1.0").text == (
        f'[true, "127.0.0.1", "127.0.0.1", {server.port}, false, "", 0, "http/1.1", 1, 0, "GET", "http", "localhost", '
        '"/p?q", ["1", "2"], 0]')


@logic
@pytest.mark.modules("ssl")
def test_attributes_of_tls(weir, certs):
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes
    names = ("used sni protocol session_reused handshake_finished client_subject_name client_issuer_name "
             "client_fingerprint_sha256 client_fingerprint_sha1 client_serial client_not_before client_not_after "
             "cipher session_id").split()
    server = weir(f"""server {{ listen @port ssl; {certs()} ssl_verify_client on;
                                ssl_client_certificate {certs.ca.cert}; mruby_file a.rb; }}""",
                  files={"a.rb": app(f"env.resp.return [{', '.join('env.tls_' + name for name in names)}].join('|')")})
    own = certs("ann")
    got = server.get("/", tls=certs.client(own), sni="localhost").text.split("|")
    parsed = x509.load_pem_x509_certificate(open(own.cert, "rb").read())
    assert got[:7] == ["true", "localhost", "TLSv1.3", "false", "true", "CN=ann", parsed.issuer.rfc4514_string()]
    assert got[7:9] == [parsed.fingerprint(hashes.SHA256()).hex(), parsed.fingerprint(hashes.SHA1()).hex()]
    assert int(got[9], 16) == parsed.serial_number and got[12].startswith("TLS_")
    assert int(got[11]) - int(got[10]) == (parsed.not_valid_after - parsed.not_valid_before).total_seconds()


@logic
def test_edits_reach_the_backend_and_the_client(scripted):
    server = scripted("""env.req.clear_headers; env.req.method = "PUT"; env.req.authority = "b.test:8"
                         env.req.set_header("x-a", ["1", "2"]); env.req.add_header("X-A", "3")""",
                      """env.resp.status = 202; env.resp.set_header("x-old", env.resp.headers["x-old"][0] + "er")
                         env.resp.add_header("x-v", "#{env.resp.http_version_major}.#{env.resp.http_version_minor}")""",
                      replies("ok", 200, {"X-Old": "old"}), "proxy_set_header Host $http_host;")
    response = server.post("/", b"data", {"X-Gone": "1"})
    assert (response.status, response.headers["X-Old"], response.headers["X-V"]) == (202, "older", "1.1")
    request, = server.backend.requests
    assert (request.method, request.headers["Host"], request.body) == ("PUT", "b.test:8", b"data")
    assert request.headers.get_all("X-A") == ["1", "2", "3"] and "X-Gone" not in request.headers


@logic
@pytest.mark.modules("http_route_pass")
def test_hook_order_ctx_and_top_level_names_of_several_scripts(weir, origin):
    def script(name):
        return (f"NAME = '{name}'\nmark = '+'\ndef label; NAME; end\nMARK = proc {{ mark }}\n" + app(
            "(env.ctx[:seen] ||= []) << label + MARK.call; env.resp.return('stop') if env.req.path == '/' + NAME",
            "env.ctx[:seen] << label; env.resp.set_header('x-seen', env.ctx[:seen].join(' '))"))
    server = weir(f"""routes r {{ backend "127.0.0.1,{origin().port};;mruby=route.rb"; }} mruby_file all.rb;
                      server {{ listen @port; location / {{ mruby_file here.rb; route_pass r; }} }}""",
                  files={f"{name}.rb": script(name) for name in ("all", "here", "route")})
    for _ in range(2):
        assert server.get("/").headers["X-Seen"] == "all+ here+ route+ route here all"
    stopped = server.get("/here")
    assert stopped.text == "stop" and "X-Seen" not in stopped.headers


@logic
@pytest.mark.modules("access")
def test_a_location_with_only_a_script_answers_after_its_access_rules(weir):
    server = weir("server { listen @port; location / { deny 127.0.0.2; mruby_file a.rb; } }",
                  files={"a.rb": app("env.resp.add_header('content-type', 'text/x'); env.resp.return 'hi'")})
    response = server.get("/")
    assert (response.text, response.headers.get_all("Content-Type")) == ("hi", ["text/x"])
    assert server.get("/", source="127.0.0.2").status == 403


def test_return_in_the_response_hook_cancels_the_backend(scripted):
    def endless(request):
        request.send(b"HTTP/1.1 200 OK\r\nX-Theirs: 1\r\nContent-Length: 999999\r\n\r\nstart")
        request.connection.closed()
    server = scripted(response="env.resp.clear_headers; env.resp.status = 403; env.resp.return 'no'", handler=endless)
    client = server.connect()
    for response in (client.get("/"), client.get("/")):
        assert (response.status, response.text) == (403, "no") and "X-Theirs" not in response.headers


@pytest.mark.modules("http_v2")
def test_send_info_and_push(scripted):
    server = scripted("""if env.req.path == "/d/page"
          env.resp.send_info(103, {"link" => ["<a>", "<b>"]})
          ["x.css", "/y.js", "http://localhost/z", "http://other.test/n"].each { |uri| env.req.push(uri) }
        end""", "env.resp.set_header('x-hook', 'ran')", inside="http2 on;")
    early, = server.get("/d/page").interim
    assert (early.status, early.headers.get_all("Link")) == (103, ["<a>", "<b>"])
    client = http2.Client(server.connect())
    assert client.get("/d/page").status == 200
    assert [client.finish(push).headers["x-hook"] for push in client.pushes] == ["ran"] * 3
    assert {request.path for request in server.backend.requests} == {"/d/page", "/d/x.css", "/y.js", "/z"}


@logic
def test_a_variable_picks_the_upstream(weir, named):
    a, b = named("a", "b")
    server = weir(f"""upstream a {{ server {a}; }} upstream b {{ server {b}; }}
                      server {{ listen @port; location / {{ mruby_file a.rb; proxy_pass http://$target; }} }}""",
                  files={"a.rb": app('env.var["target"] = env.var[:arg_to] || env.var["nothing"] || "a"')})
    assert [server.get(path).text for path in ("/?to=b", "/")] == ["b", "a"]


def test_fetch_suspends_only_its_request(scripted, origin):
    gate = threading.Event()
    slow = origin(lambda request: (gate.wait(30), request.reply(request.body * 20000, 201, {"X-From": "slow"})))
    server = scripted("""if env.req.path == "/wait"
          a = env.fetch("/slow?x=1", method: "POST", headers: {"x-k" => "v"}, body: "ab")
          b = env.fetch("/plain")
          env.resp.return [a.status, a.headers["x-from"][0], a.body.size, b.body].join(" ")
        end""", inside=f"location /slow {{ internal; proxy_pass http://{slow}; }}")
    waiting, leaving = server.connect(), server.connect()
    waiting.send_request("GET", "/wait")
    leaving.send_request("GET", "/wait")
    request = slow.wait_requests(2)[0]
    assert (request.method, request.target, request.headers["X-K"]) == ("POST", "/slow?x=1", "v")
    leaving.reset()
    assert server.get("/").text == "ok"
    server.reload(files={"app.rb": app("env.resp.return 'new'")})
    assert server.get("/").text == "new"
    gate.set()
    assert waiting.response().text == "201 slow 40000 ok"


@pytest.mark.parametrize("path", ["/proxied", "/file"])
@pytest.mark.parametrize("method, ending, status, size", [
    ("GET", "", 200, 3000000), ("HEAD", "", 200, 0), ("GET", "env.resp.status = 204", 204, 0),
    ("GET", "env.resp.return 'new'", 200, 3)])
def test_fetch_in_the_response_hook_holds_the_response(scripted, path, method, ending, status, size):
    server = scripted(response=f"env.resp.add_header('x-a', env.fetch('/a').body + env.fetch('/a').body); {ending}",
                      handler=replies(b"x" * 3000000), files={"file": b"x" * 3000000},
                      inside="location /a { return 200 a; } location /file { root @dir; }")
    client = server.connect()
    for response in (client.request(method, path), client.request(method, path)):
        assert (response.status, response.headers.get_all("X-A"), len(response.body)) == (status, ["aa"], size)


def test_a_backend_that_fails_while_the_response_hook_waits_is_a_502(scripted, origin):
    slow = origin(lambda request: request.connection.closed())

    def breaks(request):
        request.send(b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\npart")
        slow.wait_requests(1)
        request.close()
    server = scripted(response="env.fetch('/slow')", handler=breaks,
                      inside=f"location /slow {{ proxy_pass http://{slow}; }}")
    assert server.get("/").status == 502


def test_the_clients_body_survives_a_fetch(scripted):
    server = scripted("env.fetch('/check')", handler=echoes)
    assert server.post("/", b"x" * 200000).body == b"x" * 200000
    assert server.backend.requests[0].body == b""


@logic
@pytest.mark.parametrize("source, message", [
    ("class App\n def on_req(env)\n  1 +* 2\n end\nend", "a.rb:3: syntax error"),
    ("\n\nMissing.new", "uninitialized constant Missing, from @dir/a.rb:3")])
def test_a_script_that_cannot_load_is_an_error_unless_optional(weir, source, message):
    output = weir.refuses("mruby_file a.rb;", files={"a.rb": source})
    assert all(part in output for part in message.split("@dir"))
    server = weir("mruby_file a.rb optional; server { listen @port; mruby_file none.rb optional; return 200; }",
                  files={"a.rb": source})
    assert server.get("/").status == 200


MISTAKES = {
    "raise 'boom'": "RuntimeError: boom, from .*app.rb:\\d+",
    'env.req.set_header("a", "b\\r\\nc: d")': "CR, LF or NUL",
    'env.resp.add_header("a", ["ok", "b\\n"])': "CR, LF or NUL",
    'env.resp.send_info(103, {"a" => "b\\n"})': "CR, LF or NUL",
    'env.fetch("/", headers: {"a" => "b\\n"})': "CR, LF or NUL",
    'env.req.add_header("a b", "c")': "invalid header name",
    'env.req.path = "/a\\r\\nb"': "invalid path",
    'env.req.path = "/../a"': "invalid path",
    'env.req.method = "GET / HTTP/1.1"': "invalid method",
    'env.req.method = "CONNECT"': "CONNECT",
    'env.req.authority = "a\\nb"': "invalid authority",
    'env.req.scheme = "a b"': "invalid scheme",
    "env.req.set_header('a', 1)": "TypeError",
    "env.resp.status = 199": "not from 200 to 999",
    "env.resp.return('a'); env.resp.return('b')": "already been returned",
    "env.var['remote_addr'] = 'x'": "cannot be changed",
    "env.fetch('localhost')": "takes a path",
    "Fiber.new { env.fetch('/') }.resume": "inside a Fiber",
    "Fiber.yield": "Fiber.yield outside",
    "$kept.path": "kept past its request",
    "Nghttpx::Env.new.req": "kept past its request",
    "f = proc { f.call }; f.call": "SystemStackError|NoMemoryError",
    "a = []; loop { a << 'x' * 100_000 }": "NoMemoryError.*mruby_memory_limit",
    "a = []; loop { a << [a.size] }": "NoMemoryError.*mruby_memory_limit",
    "a = []; loop { a << Fiber.new { Fiber.yield }.tap(&:resume) }": "NoMemoryError.*mruby_memory_limit",
    "loop { env.req.add_header('a', 'x' * 1000) }": "too much data",
}


@logic
@pytest.mark.limit("an mruby interpreter's memory")
def test_a_mistake_fails_only_its_request(scripted):
    cases = "".join(f"when '/{number}' then {code}\n" for number, code in enumerate(MISTAKES))
    server = scripted(f"case env.req.path\n{cases}else $kept = env.req\nend", outside="mruby_memory_limit 8m;")
    for number, (code, message) in enumerate(MISTAKES.items()):
        assert server.get("/").status == 200, code
        assert server.get(f"/{number}").status == 500, code
        server.wait_log(f"mruby: on_req .*({message}).*GET /{number} ")
    assert {request.path for request in server.backend.requests} == {"/"}


@logic
@pytest.mark.parametrize("code", ["raise 'late'", "env.req.path = '/'", "env.fetch('/'); raise 'later'"])
def test_a_mistake_in_the_response_hook_is_a_500(scripted, code):
    server = scripted(response=code)
    assert server.get("/").status == 500
    server.wait_log("mruby: on_resp")


@logic
@pytest.mark.parametrize("method, on_req, on_resp, body", [
    ("POST", "env.req.set_header('content-length', '1'); env.req.add_header('transfer-encoding', 'chunked')",
     "", b"data"),
    ("POST", "", "env.resp.set_header('content-length', '1'); env.resp.add_header('transfer-encoding', 'gzip')",
     b"data"),
    ("POST", "env.req.clear_headers", "env.resp.clear_headers", b"data"),
    ("POST", "env.req.method = 'HEAD'", "", b""),
    ("HEAD", "env.req.method = 'POST'", "", b""),
    ("HEAD", "env.req.method = 'GET'; env.resp.return 'body'", "", b""),
    ("POST", "env.req.method = 'HEAD'; env.resp.return 'body'", "", b"body"),
    ("POST", "env.resp.status = 204; env.resp.return 'body'", "", b""),
    ("POST", "", "env.resp.status = 304", b""),
    ("POST", "env.req.path = '/304'", "env.resp.status = 200", b"")])
def test_edits_leave_the_framing_whole(scripted, method, on_req, on_resp, body):
    def handler(request):
        if request.path == "/304":
            request.send(b"HTTP/1.1 304 Not Modified\r\nContent-Length: 9\r\n\r\n")
        else:
            echoes(request)
    client = scripted(on_req, on_resp, handler).connect()
    assert [client.request(method, "/", b"data").body for _ in range(2)] == [body] * 2


@pytest.mark.threads
def test_each_loop_has_its_own_interpreter_and_a_bad_reload_keeps_it(scripted):
    server = scripted("$n = ($n || 0) + 1; env.resp.return $n.to_s", main="worker_processes 2;")
    client = server.connect()
    assert [client.get("/").text for _ in range(2)] == ["1", "2"]
    assert not server.try_reload(files={"app.rb": "end"}).ok
    assert client.get("/").text == "3"
    server.reload(files={"app.rb": app("env.resp.return $n.inspect")})
    assert client.get("/").text == "nil"


@logic
@pytest.mark.modules("http_addition", "http_sub", "http_ssi", "http_gzip")
@pytest.mark.parametrize("inside, body", [
    ("addition_types *; add_after_body /after; location = /after { return 200 after; }", b"after"),
    ("sub_filter_types *; sub_filter a b;", b""), ("ssi on; ssi_types *;", b""),
    ("gzip on; gzip_types *; gzip_min_length 0;", None)])
def test_a_get_made_a_head_is_framed_whatever_the_filters_do(scripted, inside, body):
    client = scripted("env.req.method = 'HEAD'", handler=replies("text", headers={"Content-Type": "text/html"}),
                      inside=inside).connect()
    for _ in range(2):
        client.send_request("GET", "/", headers={"Accept-Encoding": "gzip"})
        response = client.read_head()
        assert "Content-Length" in response.headers or "Transfer-Encoding" in response.headers
        received = response.read_body()
        assert body is None or received == body


@logic
@pytest.mark.limit("hooks waiting in")
def test_more_waiting_hooks_than_fit_in_memory_fail_alone(scripted, origin):
    release = threading.Event()

    def held(request):
        release.wait()
        request.reply("late")
    server = scripted(script=ballast(25) + app("env.resp.return env.fetch('/held').body"),
                      outside="mruby_memory_limit 1m;",
                      inside=f"location /held {{ proxy_pass http://{origin(held)}; }}",
                      events="worker_connections 4096;")
    clients = []
    try:
        while "NoMemoryError" not in server.log and len(clients) < 400:
            clients.append(server.connect())
            clients[-1].send_request("GET", "/")
        server.wait_log("NoMemoryError")
    finally:
        release.set()
    assert {client.response().status for client in clients} == {200, 500}
    assert server.get("/").text == "late"


@logic
def test_a_script_that_holds_nearly_all_its_memory_still_runs(scripted):
    server = scripted(script=ballast(4) + app("env.resp.return env.fetch('/a').body"),
                      outside="mruby_memory_limit 1m;")
    assert server.get("/").text == "ok"


@logic
@pytest.mark.limit("a response to `env.fetch`")
@pytest.mark.parametrize("setting, most", [("", 1 << 20), ("subrequest_output_buffer_size 2m;", 2 << 20)])
def test_a_fetched_response_has_a_limit(scripted, setting, most):
    server = scripted("env.resp.return env.fetch('/files' + env.req.path).body.bytesize.to_s", outside=setting,
                      inside="location /files/ { root @dir; }")
    for name, size in (("most", most), ("more", most + 1), ("vast", 1 << 30)):
        os.truncate(server.write(f"files/{name}", b""), size)
    assert server.get("/more").status == server.get("/vast").status == 500
    server.wait_log("its response is too large", count=2)
    assert server.get("/most").text == str(most)


@logic
@pytest.mark.limit("the C stack under an mruby script")
@pytest.mark.parametrize("note", ["", "# fetch, which puts hooks on fibers"])
def test_joining_a_very_deep_array_fails_only_its_request(scripted, note):
    server = scripted(f"a = ['x']; env.var['arg_depth'].to_i.times {{ a = [a] }}; env.resp.return a.join {note}")
    assert server.get("/?depth=300000").status == 500
    server.wait_log("recursion is too deep")
    assert server.get("/?depth=1000").text == "x"
