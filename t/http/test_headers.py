"""add_header, add_trailer and expires."""

from email.utils import parsedate_to_datetime

import pytest

pytestmark = [pytest.mark.any_engine, pytest.mark.modules("http_rewrite")]


def test_errors_get_only_the_fields_marked_always(weir):
    server = weir("""server { listen @port; add_header A 1; add_header B 2 always; add_header C $arg_none;
                              location /ok { return 200; } location / { return 404; } }""")
    assert [[name in server.get(path).headers for name in "ABC"] for path in ("/ok", "/")] == [
        [True, True, False], [False, True, False]]


def test_inheritance(weir):
    server = weir("""server { listen @port; add_header X server;
        location /plain { return 200; }
        location /own { add_header X own; return 200; }
        location /off { add_header_inherit off; return 200; }
        location /merge { add_header_inherit merge; add_header X outer; return 200;
                          location /merge/same { return 200; }
                          location /merge/more { add_header X inner; return 200; } } }""")
    expected = {"/plain": ["server"], "/own": ["own"], "/off": [], "/merge/same": ["outer", "server"],
                "/merge/more": ["inner", "outer", "server"]}
    assert {path: server.get(path).headers.get_all("X") for path in expected} == expected


def test_added_fields_cannot_break_the_framing(weir):
    server = weir("""server { listen @port; add_header Content-Length 0; add_header Transfer-Encoding chunked;
                              add_header X $uri; return 200 body; }""")
    connection = server.connect()
    for _ in range(2):
        response = connection.get("/%0D%0AEvil:1")
        assert (response.text, response.headers["X"]) == ("body", "/%0D%0AEvil:1")
    assert '"Content-Length" is not added' in server.check().output


def test_validators_are_replaced_or_removed(weir):
    server = weir("""server { listen @port; root @dir; add_header ETag '"mine"'; add_header Last-Modified ""; }""",
                  files={"a": "a"})
    headers = server.get("/a").headers
    assert (headers.get_all("ETag"), "Last-Modified" in headers) == (['"mine"'], False)


def test_trailers_follow_a_file(weir):
    server = weir("server { listen @port; root @dir; add_trailer A $uri; add_trailer B $sent_trailer_a; }",
                  files={"a": "x" * 200000})
    response = server.get("/a")
    assert (len(response.body), response.trailers["A"], response.trailers["B"]) == (200000, "/a", "/a")


def test_expires(weir):
    server = weir("server { listen @port; expires $args; return 200; }")
    expected = {"1h": "max-age=3600", "-1": "no-cache", "epoch": "no-cache", "max": "max-age=315360000", "off": None,
                "soon": None}
    assert {value: server.get(f"/?{value}").headers.get("Cache-Control") for value in expected} == expected
    headers = server.get("/?@1m7s").headers
    wait = parsedate_to_datetime(headers["Expires"]) - parsedate_to_datetime(headers["Date"])
    assert headers["Expires"].endswith(":07 GMT") and 0 < wait.total_seconds() <= 25 * 3600


@pytest.mark.parametrize("line, complaint", [
    ("add_header 'A B' c;", "invalid header name"), ("add_header A b sometimes;", 'invalid parameter "sometimes"'),
    ("expires @25h;", "less than 24 hours"), ("expires modified epoch;", "invalid value"),
])
def test_a_bad_field_is_refused(weir, line, complaint):
    assert complaint in weir.refuses(line)
