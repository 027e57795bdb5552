"""Which location answers a request, and which locations are refused."""
import pytest

pytestmark = [pytest.mark.any_engine, pytest.mark.modules("http_rewrite")]


def test_each_kind_of_location_wins_in_its_turn(weir):
    server = weir(r"""server { listen @port;
        location = / { return 200 exact; }
        location / { return 200 root; }
        location /doc { return 200 doc; }
        location =/docs/ { return 200 docs-exact; }
        location /docs/ { return 200 docs;
            location /docs/api/ { return 200 api; }
            location ~ \.txt$ { return 200 inner-text; location ~ /(\w+)-x { return 200 inner-$1; } } }
        location ^~ /raw/ { return 200 raw; location ~ \.md$ { return 200 raw-md; } }
        location ~* \.(txt|gif)$ { return 200 regex-$1; }
        location ~ \.gif$ { return 200 later; } }""")
    expected = {
        "/": "exact", "/d": "root", "/doc": "doc", "/docs": "doc", "/docs/": "docs-exact", "/docs/ap": "docs",
        "/docs/api/1": "api", "/docs/a.txt": "inner-text", "/docs/api/a.txt": "inner-text",
        "/docs/b-x.txt": "inner-b", "/docs/a.gif": "regex-gif", "/a.GIF": "regex-GIF", "/raw/a.gif": "raw",
        "/raw/a.md": "raw-md", "/x/../%64ocs//api/": "api", "/DOC": "root",
    }
    assert {path: server.get(path).text for path in expected} == expected


def test_many_prefixes_are_told_apart(weir):
    locations = "".join(f"location /p{n} {{ return 200 {n}; }}\n" for n in reversed(range(1200)))
    server = weir(f"server {{ listen @port; {locations} }}")
    assert [server.get(f"/p{n}").text for n in ("0", "11", "119", "1199", "1200", "12x")] == [
        "0", "11", "119", "1199", "120", "12"]


def test_a_proxied_directory_redirects_to_its_slash(weir, origin):
    server = weir(f"""server {{ listen @port; absolute_redirect off;
        location "/a b/" {{ proxy_pass http://{origin()}; location "/a b/plain" {{ }} }}
        location "/a b-c" {{ }}
        location /own/ {{ proxy_pass http://{origin()}; }}
        location /own {{ return 204; }}
        location /files/ {{ }} }}""")
    response = server.get("/a%20b?x=1")
    assert (response.status, response.headers["Location"]) == (301, "/a%20b/?x=1")
    assert server.get("/own").status == 204
    assert server.get("/files").status == 404
    assert server.get("/a%20b/plain").status == 404, "a nested location does not inherit proxy_pass"


@pytest.mark.modules("access")
def test_limit_except_guards_the_other_methods(weir, origin):
    server = weir(f"""server {{ listen @port;
        location / {{ proxy_pass http://{origin()}; limit_except get {{ deny all; }} }}
        location /open {{ proxy_pass http://{origin()}; limit_except GET {{ allow all; }} }}
        location /named {{ try_files /none @guarded; }}
        location @guarded {{ proxy_pass http://{origin()}; limit_except GET {{ deny all; }} }} }}""")
    assert [server.request(method, "/").status for method in ("GET", "HEAD", "POST", "BREW")] == [200, 200, 403, 403]
    assert server.post("/open", b"x").text == "ok"
    assert [server.request(method, "/named").status for method in ("GET", "DELETE")] == [200, 403]


def test_internal_locations_are_hidden_from_clients(weir):
    server = weir("""server { listen @port;
        location /in { internal; return 200 in; }
        location /go { rewrite ^ /in; } }""")
    assert (server.get("/in").status, server.get("/go").text) == (404, "in")


def test_bad_locations_are_explained(weir):
    mistakes = {
        "location /a { } location ^~ /a { }": 'duplicate location "/a"',
        "location /b { location /c { } }": 'location "/c" is outside location "/b"',
        "location = /d { location /d/e { } }": 'cannot be inside the exact location "/d"',
        "location @f { location /f { } }": 'cannot be inside the named location "@f"',
        "location /g { location @g { } }": 'named location "@g" can be on the server level only',
        "location ! /h { }": 'invalid location modifier "!"',
        "location /i { limit_except BREW { } }": 'invalid method "BREW"',
        "location @j { alias /j; }": "cannot be used inside the named location",
        "location /k { root /k; alias /k; }": '"root" directive was specified earlier',
        "location /l { root $document_root/l; }": 'cannot be used in the "root" directive',
        "location /m { try_files a =x; }": 'invalid code "=x"',
        "location /n { error_page 200 /n; }": "must be between 300 and 599",
        "location /o { open_file_cache inactive=1s; }": 'must have the "max" parameter',
    }
    output = weir.refuses("server { listen @port;\n" + "\n".join(mistakes) + "}")
    assert [message for message in mistakes.values() if message not in output] == []
