"""Modules that say something about a visitor: referer, secure_link, userid, browser, empty_gif and stub_status."""
import base64
import hashlib
import re

import pytest
from harness import wait_until

pytestmark = [pytest.mark.any_engine, pytest.mark.modules("http_rewrite")]


@pytest.mark.modules("http_referer")
def test_referers(weir):
    server = weir(r"""server { listen @port; server_name own.test ~^re\d$;
        location / { valid_referers none server_names *.a.test b.test/path ~\.c\.; return 200 $invalid_referer; }
        location /blocked { valid_referers blocked; return 200 $invalid_referer; } }""")
    for referer in (None, "http://OWN.test:81/x", "https://re1/x", "http://w.a.test", "http://b.test/paths",
                    "http://w.C.test/"):
        assert server.get("/", {"Referer": referer}).text == "", referer
    for referer in ("own.test", "http://own.test.other/", "http://b.test/Path", "http://other/own.test"):
        assert server.get("/", {"Referer": referer}).text == "1", referer
    assert [server.get("/blocked", {"Referer": referer}).text for referer in ("xxxx", None)] == ["", "1"]


@pytest.mark.modules("http_secure_link")
def test_secure_links(weir):
    server = weir("""server { listen @port; secure_link_secret key;
        location / { secure_link $arg_md5,$arg_to; secure_link_md5 "$secure_link_expires$uri key";
                     return 200 $secure_link; }
        location /p/ { return 200 $secure_link; } }""")

    def check(signed, path, until):
        digest = base64.urlsafe_b64encode(hashlib.md5(f"{signed} key".encode()).digest()).decode().rstrip("=")
        return server.get(f"{path}?md5={digest}&to={until}").text

    assert check("9999999999/a", "/a", 9999999999) == "1"
    assert check("1/a", "/a", 1) == "0"
    assert check("1/a", "/a", 9999999999) == check("1/a", "/b", 1) == check("/a", "/a", "") == ""
    digest = hashlib.md5(b"x/ykey").hexdigest()
    assert [server.get(path).text for path in (f"/p/{digest}/x/y", f"/p/{digest}/x", "/p/x")] == ["x/y", "", ""]


@pytest.mark.modules("http_userid")
def test_userid_is_given_once(weir):
    server = weir("""server { listen @port; userid on; userid_expires max; userid_flags secure; userid_domain a.test;
        location / { set $uid_reset $arg_reset; return 200 "$uid_got|$uid_set"; }
        location /mark { userid_mark x; userid_p3p policy; return 204; } }""")
    first = server.get("/")
    cookie, attributes = first.headers["Set-Cookie"].split("; ", 1)
    assert attributes == "expires=Thu, 31-Dec-37 23:55:55 GMT; domain=a.test; path=/; secure"
    identifier = base64.b64decode(cookie.removeprefix("uid="))
    assert (identifier[:4], identifier[15]) == (bytes([127, 0, 0, 1]), 2)
    second = server.get("/", {"Cookie": f"a=b; {cookie}"})
    assert "Set-Cookie" not in second.headers and second.text == first.text[1:] + "|"
    for path, sent in (("/?reset=1", cookie), ("/", "uid=short")):
        assert not server.get(path, {"Cookie": sent}).headers["Set-Cookie"].startswith(sent)
    marked = server.get("/mark", {"Cookie": cookie})
    assert marked.headers["Set-Cookie"].startswith(cookie[:-2] + "x=;") and marked.headers["P3P"] == "policy"
    assert "Set-Cookie" not in server.get("/mark", {"Cookie": cookie[:-2] + "x="}).headers


@pytest.mark.modules("http_browser")
def test_browsers(weir):
    server = weir("""server { listen @port;
        modern_browser msie 5.5; modern_browser opera 9; modern_browser unlisted; ancient_browser Lynx netscape4;
        modern_browser_value new; ancient_browser_value old; return 200 $modern_browser$ancient_browser$msie; }""")
    expected = {"Mozilla/4.0 (MSIE 5.5; x)": "new1", "Mozilla/4.0 (MSIE 5.01)": "old1", "Opera/10.1": "new",
                "(MSIE 6.0) Opera 8.5": "old", "Lynx/2": "old", "Mozilla/4.7": "old", "curl/8": "new", None: "new"}
    assert {agent: server.get("/", {"User-Agent": agent}).text for agent in expected} == expected


@pytest.mark.modules("http_empty_gif")
def test_empty_gif(weir):
    server = weir("server { listen @port; location / { empty_gif; } }")
    response = server.get("/")
    assert (response.headers["Content-Type"], response.body[:10], len(response.body)) == (
        "image/gif", b"GIF89a\1\0\1\0", 43)
    assert server.post("/", b"").status == 405


@pytest.mark.modules("http_stub_status")
def test_stub_status_counts_connections_by_state(weir):
    server = weir("""server { listen @port; location / { stub_status; }
        location /now {
            return 200 "$connections_active $connections_reading $connections_writing $connections_waiting"; } }""")
    asking, idle, reading = server.connect(), server.connect(), server.connect()
    idle.get("/")
    reading.send(b"GET / HTTP/1.1\r\n")
    wait_until(lambda: asking.get("/now").text == "3 1 1 1", "one connection in each state")
    assert re.fullmatch(r"Active connections: 3 \nserver accepts handled requests\n (\d+) \1 \d+ \n"
                        r"Reading: 1 Writing: 1 Waiting: 1 \n", asking.get("/").text)
    reading.close()
