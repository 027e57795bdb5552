"""weir --explain."""

import re

import pytest

pytestmark = [pytest.mark.modules("http_explain"), pytest.mark.any_engine]


def explain(server, url, *options):
    """The output, with runs of spaces as one, and the directory left out."""
    result = server.run("--explain", url, *options)
    assert result.ok and not result.stderr, result
    return re.sub(" +", " ", result.stdout.replace(f"{server.dir}/", ""))


def test_it_names_the_server_and_location_with_lines_and_reasons(weir):
    server = weir.prepare("""server { listen @port; }
        server { listen @port; server_name *.example.com ~^w+;
            location /img/ { root pictures; }
            location ~ \\.php$ { return 403; }
            location ~ \\.png$ { root other; }
        }
        server { listen @port; server_name exact.example.com; }""", files={"other/img/a.png": "12345"})
    lines = explain(server, "http://www.example.com:@port/img/a.png").splitlines()
    assert lines[2:8] == [
        "server *.example.com is the longest wildcard that matches (weir.conf:5)",
        "location /img/ is the longest prefix (weir.conf:6)",
        " ~ \\.php$ does not match (weir.conf:7)",
        "location ~ \\.png$ is the first regular expression that matches, and beats any prefix (weir.conf:8)",
        "file other/img/a.png (weir.conf:8)",
        "response 200 OK"]
    assert " Content-Length: 5" in lines
    assert "matches exactly (weir.conf:10)" in explain(server, "http://EXACT.example.com:@port")
    assert "~^w+ is the first regular" in explain(server, "http://127.0.0.1:@port", "-H", "Host: www")
    assert 'default, since no server_name matches "other.test" (weir.conf:4)' in explain(
        server, "http://other.test:@port")


def test_the_backend_gets_exactly_what_it_says(weir, origin):
    backend = origin()
    server = weir(f"""upstream app {{ server {backend} weight=2; }}
        server {{ listen @port;
            location /old/ {{ rewrite ^/old/(.*) /api/$1?from=old last; }}
            location /api/ {{ proxy_pass http://app/v2/; proxy_set_header X-Real-IP $remote_addr; }} }}""")
    output = explain(server, "http://localhost:@port/old/a%20b?x=1", "-X", "DELETE", "-H", "X-Token: t", "-HTE: gzip")
    assert 'rewritten data: "/api/a b", args: "from=old&x=1"' in output
    assert "again rewrite goes on with /api/a b?from=old&x=1" in output
    assert "backend http://app/v2/a%20b?from=old&x=1\n" in output
    assert f"server {backend} weight=2\n" in output
    assert backend.connections == []

    server.request("DELETE", "/old/a%20b?x=1", None, {"X-Token": "t", "TE": "gzip"})
    [request] = backend.requests
    assert output.split("sends ")[1].split("\n ") == [
        f"DELETE {request.target} HTTP/1.1", "Host: app", "X-Real-IP: 127.0.0.1", "X-Token: t\n"]
    assert [(name, request.headers[name]) for name in request.headers] == [
        ("Host", "app"), ("X-Real-IP", "127.0.0.1"), ("X-Token", "t")]


@pytest.mark.modules("http_fastcgi", "http_autoindex", "access", "http_grpc")
@pytest.mark.parametrize("arguments, expected", [
    (["/docs/"], ["again index goes on with /docs/index.html", "file html/docs/index.html", "response 200 OK"]),
    (["/app/x?q"], ["again try_files goes on with /index.php?q", "backend fastcgi://127.0.0.1:9000",
                    " SCRIPT_FILENAME=html/index.php"]),
    (["/named"], ["location @back is named by try_files", "backend http://unix:/run/app.sock:/named"]),
    (["/missing"], ["file html/missing", "again error_page goes on with /404.html", "response 404 Not Found"]),
    (["/moved"], ["return returns 301", "response 301", " Location: https://localhost/new"]),
    (["/closed"], ["none: the connection is closed, with status 444"]),
    (["/private"], ["refused allow and deny refuse 127.0.0.1", "response 403"]),
    (["/private", "--from", "10.0.0.1"], ["handler stub_status"]),
    (["/404.html"], ["refused the location is internal"]),
    (["/list/"], ["handler autoindex on"]),
    (["/rpc"], ["backend grpc://127.0.0.1:9001/rpc", "sends GET /rpc HTTP/2.0"]),
    (["/loop"], ["response 500"]),
    (["/%zz"], ["response 400"]),
    (["/new%0Aline"], ["file html/new\\x0Aline"]),
])
def test_it_follows_a_request_to_its_outcome(weir, arguments, expected):
    server = weir.prepare("""server { listen @port; error_page 404 /404.html; open_file_cache max=10;
        location = /404.html { internal; }
        location /app/ { try_files $uri /index.php?$args; }
        location = /index.php { fastcgi_pass 127.0.0.1:9000; fastcgi_param SCRIPT_FILENAME $request_filename; }
        location /named { try_files $uri @back; }
        location @back { proxy_pass http://unix:/run/app.sock; }
        location /moved { return 301 https://$host/new; }
        location /closed { return 444; }
        location /private { allow 10.0.0.0/8; deny all; stub_status; }
        location /list/ { autoindex on; }
        location /rpc { grpc_pass 127.0.0.1:9001; }
        location /loop { rewrite ^ /loop last; } }""",
                          files={"html/docs/index.html": "", "html/404.html": "", "html/list/": ""})
    output = explain(server, "http://localhost:@port" + arguments[0], *arguments[1:])
    assert re.search(".*".join(map(re.escape, expected)), output, re.S), output


@pytest.mark.modules("http_auth_request", "http_mirror", "http_dav", "http_cache")
def test_it_contacts_writes_and_logs_nothing(weir, origin):
    backend = origin()
    server = weir.prepare(f"""proxy_cache_path cache keys_zone=c:1m; error_log stderr debug; rewrite_log on;
        upstream app {{ server {backend}; server nowhere.invalid; state state/app; }}
        server {{ listen @port; access_log logs/access.log; rewrite ^/x /y;
            location / {{ auth_request /inner; mirror /inner; proxy_pass http://app; proxy_cache c; upstream_probe p; }}
            location /inner {{ proxy_pass http://app; }}
            location /dav/ {{ root .; dav_methods PUT DELETE; }} }}""", files={"dav/kept": "kept"})
    before = sorted(server.dir.rglob("*"))
    output = explain(server, "http://localhost:@port/x")
    assert "skipped auth_request /inner" in output and "skipped mirror /inner" in output
    assert "handler dav_methods PUT DELETE" in explain(server, "http://localhost:@port/dav/kept", "-X", "DELETE")
    assert "response 404" in explain(server, "http://localhost:@port/dav/missing")
    assert sorted(server.dir.rglob("*")) == before and backend.connections == []


@pytest.mark.modules("ssl")
def test_https_is_secure_and_has_no_client_certificate(weir, certs):
    server = weir.prepare(f"""server {{ listen @port ssl; {certs()} return 302 $scheme:$ssl_server_name:$ssl_cipher; }}
        server {{ listen @port ssl; server_name strict; {certs()} ssl_verify_client on;
                  ssl_client_certificate {certs.ca.cert}; }}
        server {{ listen @port ssl; server_name shut; ssl_reject_handshake on; }}""")
    assert " Location: https:a.test:\n" in explain(server, "https://a.test:@port/")
    assert "response 400" in explain(server, "https://strict:@port/")
    assert "response 400" in explain(server, "http://a.test:@port/")
    assert "ssl_reject_handshake refuses" in explain(server, "https://shut:@port/")


@pytest.mark.parametrize("arguments, complaint", [
    ([], "needs a URL"),
    (["example.com/"], "is not a URL"),
    (["http://a:x/"], "invalid port"),
    (["http://a:1/"], "no http server listens on a:1"),
    (["https://a:@port/"], 'has no "ssl"'),
    (["http://a/", "-H"], "requires a value"),
    (["http://a/", "-H", "no colon"], "is not a header"),
    (["http://a/", "-X", "G T"], "is not a method"),
    (["http://a/", "-X", "CONNECT"], "cannot follow"),
    (["http://a/", "--from", "me"], "is not an IP address"),
    (["http://a/", "http://b/"], "does not take"),
])
def test_a_bad_question_gets_a_clear_error(weir, arguments, complaint):
    result = weir.prepare("server { listen @port; }").run("--explain", *arguments)
    assert not result.ok and complaint in result.stderr and not result.stdout


def test_a_broken_configuration_is_reported(weir):
    server = weir.prepare("bogus;")
    result = server.run("--explain", "http://localhost/")
    assert not result.ok and 'unknown directive "bogus"' in result.stderr and server.log == ""


@pytest.mark.modules("http_mruby", "http_route_pass")
def test_scripts_and_routes_are_named_but_not_run(weir):
    server = weir.prepare("""routes site { backend "127.0.0.1,9001"; }
        server { listen @port; location / { mruby_file app.rb; route_pass site; } }""",
                          files={"app.rb": "Class.new { def on_req(env); env.resp.return 'ran'; end }.new"})
    output = explain(server, "http://localhost:@port/")
    assert "skipped mruby_file app.rb" in output and "handler route_pass site (weir.conf:5)\n" in output


@pytest.mark.modules("http_route_pass")
def test_it_names_the_route_and_what_its_backend_gets(weir, origin):
    backend = origin()
    server = weir(f"""routes r {{ backend 127.0.0.1,@port2; backend "127.0.0.1,{backend.port};localhost/a/;weight=2";
                                  backend "127.0.0.1,@port2;/s;redirect-if-not-tls";
                                  backend "127.0.0.1,@port2;/d;dnf"; }}
        server {{ listen @port; location / {{ route_pass r; }} }}""")
    output = explain(server, "http://localhost:@port/x/../a/b?c", "-H", "Host: localhost", "-H", "X-Token: t")
    assert f"route localhost/a/ is the best pattern\n server {backend} weight=2" in output
    server.get("/x/../a/b?c", {"X-Token": "t"})
    [request] = backend.requests
    assert output.split("sends ")[1].rstrip().split("\n ") == [
        f"GET {request.target} HTTP/1.1", *(f"{name}: {request.headers[name]}" for name in request.headers)]
    assert "Location: https://localhost/s\n" in explain(server, "http://localhost:@port/s")
    assert "the route has dnf" in explain(server, "http://localhost:@port/d")
