"""error_page, and the built-in pages."""
import re

import pytest

pytestmark = [pytest.mark.any_engine, pytest.mark.modules("http_rewrite")]


def test_error_page_in_each_form(weir):
    server = weir("""server { listen @port; absolute_redirect off;
        location /page { return 201 "$request_method $args"; }
        location @named { return 202 "$request_method $uri"; }
        location /keep { error_page 403 404 /page?a=$arg_a; return 404; }
        location /set { error_page 404 =200 /page; return 404; }
        location /own { error_page 404 = /page; return 404; }
        location /name { error_page 404 = @named; return 404; }
        location /url { error_page 404 http://example.com/; return 404; }
        location /moved { error_page 404 =308 http://example.com/; return 404; }
        location /tls { error_page 497 /page; return 497; }
        location /lost { error_page 403 /none; return 403; } }""")

    def post(path):
        response = server.post(path, b"body")
        return response.status, response.headers.get("Location") or response.text

    assert [post(path) for path in ("/keep?a=1", "/set", "/own", "/name", "/url", "/moved", "/tls")] == [
        (404, "GET a=1"), (200, "GET "), (201, "GET "), (202, "POST /name"), (302, "http://example.com/"),
        (308, "http://example.com/"), (400, "GET ")]
    assert server.get("/lost").status == 404


def test_error_pages_chain_only_when_asked_and_never_for_ever(weir):
    server = weir("""server { listen @port;
        location /once { error_page 403 /second; return 403; }
        location /chain { recursive_error_pages on; error_page 403 /second; return 403; }
        location /second { error_page 410 = /third; return 410; }
        location /third { return 200 third; }
        location /loop { recursive_error_pages on; error_page 404 500 /loop; return 404; } }""")
    assert [server.get(path).status for path in ("/once", "/chain", "/loop")] == [410, 200, 500]


def test_built_in_pages_are_signed_as_server_tokens_says(weir):
    server = weir("""server { listen @port;
        location /off { server_tokens off; } location /own { server_tokens "<$arg_a>"; }
        location /none { server_tokens ""; } location /plain { return 497; } location /bare { return 418; } }""")
    response = server.get("/")
    assert re.fullmatch(r"weir/[\w.-]+", response.headers["Server"])
    assert "<title>404 Not Found</title>" in response.text and f"<center>{response.headers['Server']}<" in response.text
    assert server.get("/off").headers["Server"] == "weir"
    response = server.get("/own?a=b")
    assert response.headers["Server"] == "<b>" and "<center>&lt;b&gt;</center>" in response.text
    assert "Server" not in server.get("/none").headers
    response = server.get("/plain")
    assert (response.status, response.headers["Connection"]) == (400, "close") and "HTTPS port" in response.text
    assert server.get("/bare").headers["Content-Length"] == "0"


def test_old_browsers_get_padding_and_refreshes(weir):
    server = weir("""server { listen @port; msie_refresh on;
        location /off { msie_padding off; } location /go { return 302 'to "it"'; } }""")
    msie = {"User-Agent": "Mozilla/4.0 (compatible; MSIE 7.0)"}
    assert len(server.get("/", msie).body) > 512 > len(server.get("/off", msie).body) == len(server.get("/").body)
    response = server.get("/go", msie)
    assert response.status == 200 and 'URL=to%20&quot;it&quot;">' in response.text
    assert server.get("/go").status == 302


def test_a_file_sent_for_an_error_has_no_date_and_ignores_conditions(weir):
    server = weir("server { listen @port; error_page 404 /404.html; }", files={"html/404.html": "lost"})
    response = server.get("/none", {"If-None-Match": "*", "Range": "bytes=1-"})
    assert (response.status, response.text, response.headers.get("Last-Modified")) == (404, "lost", None)
