"""if, rewrite, return, set and break. The expected encodings are those that nginx gives."""

import pytest

pytestmark = [pytest.mark.any_engine, pytest.mark.modules("http_rewrite")]

ODD = "a%20b+c%26d%3Fe%25f%2Fg"
DECODED = "a b+c&d?e%f/g"
ENCODED = "a%20b%2Bc%26d%3Fe%25f/g"


def site(inside):
    return f"""server {{ listen @port; absolute_redirect off; location /echo {{ return 200 "$uri|$args"; }}
                         {inside} }}"""


def test_the_old_query_is_kept_unless_the_replacement_ends_in_a_question_mark(weir):
    server = weir(site("rewrite ^/keep /echo; rewrite ^/add /echo?n=1; rewrite ^/drop /echo?;"
                       "rewrite ^/replace /echo?n=1?;"))
    assert [server.get(f"/{name}?o=2").text for name in ("keep", "add", "drop", "replace")] == [
        "/echo|o=2", "/echo|n=1&o=2", "/echo|", "/echo|n=1"]


def test_captures_are_encoded_in_queries_and_redirects(weir):
    server = weir(site("rewrite ^/in/(.*) /echo/$1?x=$1; rewrite ^/out/(.*) /to/$1?x=$1 permanent;"))
    assert server.get(f"/in/{ODD}").text == f"/echo/{DECODED}|x={ENCODED}"
    response = server.get(f"/out/{ODD}?o=1")
    assert (response.status, response.headers["Location"]) == (301, f"/to/a%20b+c&d?e%25f/g?x={ENCODED}&o=1")


def test_set_encodes_captures_until_the_first_rewrite(weir):
    server = weir(site('location ~ ^/v/(.*) { set $a $1; rewrite ^/v/(.*) /w; set $b $1; return 200 "$a|$b"; }'))
    assert server.get(f"/v/{ODD}").text == f"{ENCODED}|{DECODED}"


def test_a_decoded_line_break_cannot_split_a_redirect(weir):
    server = weir(site("location /return { return 302 /to$uri; } location /rewrite { rewrite ^ /to$uri redirect; }"))
    for name in "return", "rewrite":
        response = server.get(f"/{name}%0D%0AEvil:1")
        assert response.headers["Location"] == f"/to/{name}%0D%0AEvil:1"
        assert "Evil" not in response.headers


def test_last_searches_again_and_break_stays(weir):
    server = weir(site("""root @dir;
        location /last { rewrite ^ /echo last; return 403; }
        location /break { rewrite ^ /echo break; return 403; }
        location /stop { rewrite ^ /echo; break; return 403; }
        location /loop { rewrite ^ /loop last; }"""), files={"echo": "file"})
    assert [server.get(path).text for path in ("/last", "/break", "/stop")] == ["/echo|", "file", "file"]
    assert server.get("/loop").status == 500
    server.wait_log("rewrite or internal redirection cycle")


def test_conditions(weir):
    conditions = {"true": "($arg_a)", "same": "( $arg_a = $arg_b )", "other": '($arg_a != "x")',
                  "match": "($arg_a ~* ^X$)", "miss": "($arg_a !~ ^x)", "file": "(-f @dir/$arg_a)",
                  "folder": "(-d @dir/$arg_a)", "absent": "(!-e @dir/$arg_a)", "runs": "(-x @dir/$arg_a)"}
    script = "".join(f'if {condition} {{ set $r "$r {name}"; }}' for name, condition in conditions.items())
    server = weir(site(f'set $r ""; {script} return 200 $r;'), files={"x": "", "d/": ""})
    assert server.get("/?a=x&b=x").text.split() == ["true", "same", "match", "file"]
    assert server.get("/?a=0").text.split() == ["other", "miss", "absent"]
    assert server.get("/?a=d").text.split() == ["true", "other", "miss", "folder", "runs"]


def test_an_if_in_a_location_brings_its_settings_and_the_script_goes_on(weir):
    server = weir(site("""location / {
        add_header X outer;
        if ($arg_a) { add_header X inner; }
        return 200 after;
    }"""))
    responses = [server.get("/"), server.get("/?a=1")]
    assert [(r.headers["X"], r.text) for r in responses] == [("outer", "after"), ("inner", "after")]


def test_a_nested_location_does_not_inherit_the_script(weir):
    server = weir(site("root @dir; location /a { return 403; location /a.txt { } }"), files={"a.txt": "file"})
    assert (server.get("/a").status, server.get("/a.txt").text) == (403, "file")


def test_return(weir):
    server = weir(site("""location /url { return https://example.com$uri; } location /text { return 404 gone; }
                          location /page { return 404; } location /close { return 444; }"""))
    response = server.get("/url")
    assert (response.status, response.headers["Location"]) == (302, "https://example.com/url")
    assert server.get("/text").text == "gone"
    assert "404 Not Found" in server.get("/page").text
    with pytest.raises(ConnectionError):
        server.get("/close")


def test_rewrite_log_and_uninitialized_variables(weir):
    server = weir(site("rewrite_log on; rewrite ^/a /echo?$unset; location /never { set $unset 1; }"))
    server.get("/a")
    server.wait_log(r'\[notice\].*"\^/a" matches "/a"')
    server.wait_log(r'\[warn\].*using uninitialized "unset" variable')


@pytest.mark.parametrize("line, complaint", [
    ("if $uri { }", "invalid condition"), ("if () { }", "invalid condition"), ("if (-q x) { }", "invalid condition"),
    ("if ($uri == a) { }", 'unexpected "==" in condition'), ("rewrite ^ /a final;", 'invalid parameter "final"'),
    ("return ok;", "invalid return code"), ("set $uri a;", 'duplicate "uri" variable'),
])
def test_a_bad_script_is_refused(weir, line, complaint):
    assert complaint in weir.refuses(site(line))
