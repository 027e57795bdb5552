"""The filters that edit a body: sub_filter, addition and charset."""

import random
import re

import pytest

from harness import ROOT, replies, sends

HTML = {"Content-Type": "text/html"}


def serving(directives):
    return f"server {{ listen @port; root @dir; {directives} }}"


@pytest.mark.modules("http_sub")
def test_sub_filter_finds_strings_however_the_body_is_split(weir, origin):
    rules = {"aab": "1", "abab": "", "ab": "three", "ba" * 4: "4"}
    dice = random.Random(1)
    body = "".join(dice.choices("aAbbc", k=150000)) + "aa"
    pieces, start = [], 0
    while start < len(body):
        size = dice.randint(1, 4 if start < 2000 else 9000)
        pieces.append(body[start:start + size].encode())
        start += size
    backend = origin(replies(pieces, headers=HTML, chunked=True))
    server = weir(serving("sub_filter_once off;" + "".join(f"sub_filter {a} '{b}';" for a, b in rules.items()) +
                          f"location /proxied {{ proxy_pass http://{backend}; }}"), files={"a.html": body})
    expected = re.sub("|".join(rules), lambda match: rules[match[0].lower()], body, flags=re.I)
    assert server.get("/a.html").text == expected
    assert server.get("/proxied").text == expected


@pytest.mark.any_engine
@pytest.mark.modules("http_sub")
def test_sub_filter_replaces_once_and_drops_the_validators(weir):
    server = weir(serving("sub_filter $arg_a <$uri>; sub_filter b B;"), files={"a.html": "abab", "a.gif": "abab"})
    response = server.get("/a.html?a=A")
    assert response.text == "</a.html>Bab"
    assert not any(name in response.headers for name in ("ETag", "Last-Modified", "Accept-Ranges"))
    assert server.get("/a.html").text == "aBab"
    assert server.get("/a.gif").text == "abab"


@pytest.mark.modules("http_sub")
def test_sub_filter_can_grow_a_body_a_lot(weir):
    server = weir(serving(f"sub_filter_once off; sub_filter ab {'x' * 1000};"), files={"a.html": "ab" * 3000 + "a"})
    assert server.get("/a.html").text == "x" * 3000000 + "a"


@pytest.mark.modules("http_addition", "http_sub")
def test_additions_surround_the_body_and_are_filtered_once(weir):
    large = "-" * 300000
    server = weir(serving("sub_filter x xy; add_before_body /before.html; add_after_body /after.html;"),
                  files={"before.html": "1x" + large, "a.html": "2x" + large, "after.html": "3x"})
    assert server.get("/a.html").text == f"1xy{large}2xy{large}3xy"
    assert server.head("/a.html").status == 200


@pytest.mark.modules("http_addition")
def test_an_addition_that_is_cut_short_fails_the_response(weir, origin):
    backend = origin(sends(b"HTTP/1.1 200 OK\r\nContent-Length: 10\r\n\r\nhalf"))
    server = weir(serving(f"add_after_body /cut; location /cut {{ proxy_pass http://{backend}; }}"),
                  files={"a.html": "body"})
    with pytest.raises(ConnectionError):
        server.get("/a.html")


@pytest.mark.any_engine
@pytest.mark.modules("http_charset")
def test_charset_labels_text_that_has_no_label(weir, origin):
    labelled = origin(replies("", headers={"Content-Type": "text/html; charset=latin1"}))
    chosen = origin(replies("", headers={"Content-Type": "a/b", "X-Accel-Charset": "koi8-r"}))
    server = weir(serving(f"""charset utf-8; location /labelled {{ proxy_pass http://{labelled}; }}
                              location /chosen {{ proxy_pass http://{chosen}; }}
                              location /variable {{ charset $args; }}"""),
                  files={"a.html": "", "a.gif": "", "variable.html": ""})
    expected = {"/a.html": "text/html; charset=utf-8", "/a.gif": "image/gif", "/chosen": "a/b; charset=koi8-r",
                "/labelled": "text/html; charset=latin1", "/variable.html?big5": "text/html; charset=big5",
                "/variable.html?a;b=c": "text/html"}
    assert {path: server.get(path).headers["Content-Type"] for path in expected} == expected


@pytest.mark.any_engine
@pytest.mark.modules("http_charset")
@pytest.mark.parametrize("source, wanted", [("koi8-r", "windows-1251"), ("windows-1251", "koi8-r"),
                                            ("koi8-r", "utf-8"), ("utf-8", "windows-1251")])
def test_recoding_with_the_shipped_tables(weir, source, wanted):
    text = "Съешь ещё этих булок, please. " * 4000
    tables = "".join(f"include {ROOT}/conf/{name};" for name in ("koi-utf", "koi-win", "win-utf"))
    server = weir(tables + serving(f"source_charset {source}; charset {wanted};"),
                  files={"a.html": text.encode(source)})
    assert server.get("/a.html").body == text.encode(wanted)


@pytest.mark.any_engine
@pytest.mark.modules("http_charset")
def test_characters_that_cannot_be_recoded(weir):
    server = weir("charset_map one utf-8 { 80 C3A9; }" + serving("source_charset utf-8; charset one;"),
                  files={"a.html": "é€😀".encode() + b"\xff\xc3a\xe2\x82"})
    assert server.get("/a.html").body == b"\x80&#8364;&#128512;??a?"
    assert 'no "charset_map"' in weir.refuses(serving("source_charset a; charset b;"))


@pytest.mark.any_engine
def test_a_body_that_no_map_can_recode_keeps_its_label(weir, origin):
    backend = origin(replies(b"\xa4\x40", headers={"Content-Type": "text/html; charset=big5"}))
    server = weir(f"""server {{ listen @port; charset utf-8; override_charset on;
        location / {{ proxy_pass http://{backend}; }} }}""")
    response = server.get("/")
    assert (response.headers["Content-Type"], response.body) == ("text/html; charset=big5", b"\xa4\x40")
    server.wait_log('no "charset_map" between')
