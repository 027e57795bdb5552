"""gzip, Brotli and zstd on the way out, files compressed beforehand, and gunzip."""

import gzip
import random
import threading
import zlib

import brotli
import pytest
import zstandard

from harness import chunked, replies

DECODERS = {"gzip": lambda: zlib.decompressobj(31).decompress, "br": lambda: brotli.Decompressor().process,
            "zstd": lambda: zstandard.ZstdDecompressor().decompressobj().decompress}
CODINGS = [pytest.param(coding, directive, marks=pytest.mark.modules(f"http_{directive}"))
           for coding, directive in (("gzip", "gzip"), ("br", "brotli"), ("zstd", "zstd"))]
PAGE = b"<p>Some text that is worth compressing.</p>" * 20
GZIP = {"Accept-Encoding": "gzip"}


def serving(directives):
    return f"server {{ listen @port; root @dir; {directives} }}"


def proxying(backend, directives):
    return f"server {{ listen @port; location / {{ proxy_pass http://{backend}; {directives} }} }}"


@pytest.mark.parametrize("coding, directive", CODINGS)
def test_bodies_of_any_size_arrive_whole(weir, coding, directive):
    noise = random.Random(1).randbytes(600000)
    files = {"small.html": PAGE, "noise.html": noise[:200000], "large.html": noise.hex().encode(), "empty.html": b""}
    server = weir(serving(f"{directive} on; {directive}_comp_level 2; {directive}_min_length 0;"), files=files)
    connection = server.connect()
    for name in [*files, *files]:
        response = connection.get(f"/{name}", {"Accept-Encoding": coding, "Range": "bytes=0-1"})
        assert (response.status, response.headers["Content-Encoding"]) == (200, coding)
        assert response.headers["ETag"].startswith("W/")
        assert DECODERS[coding]()(response.body) == files[name]


@pytest.mark.parametrize("coding, directive", CODINGS)
def test_a_stream_is_flushed_when_the_backend_pauses(weir, origin, coding, directive):
    release = threading.Event()

    def pauses(request):
        request.send(b"HTTP/1.1 200 OK\r\nContent-Type: text/html\r\nTransfer-Encoding: chunked\r\n\r\n")
        request.send(chunked("first", last=False))
        release.wait()
        request.send(chunked("second"))

    connection = weir(proxying(origin(pauses), f"{directive} on;")).connect()
    connection.send_request("GET", "/", headers={"Accept-Encoding": coding})
    response, decode = connection.read_head(), DECODERS[coding]()
    try:
        assert decode(response.read_chunk()) == b"first"
    finally:
        release.set()
    assert b"".join(map(decode, iter(response.read_chunk, b""))) == b"second"


@pytest.mark.any_engine
@pytest.mark.modules("http_gzip", "http_brotli", "http_zstd")
def test_negotiation(weir):
    server = weir(serving("gzip on; brotli on; zstd on; gzip_vary on;"), files={"a.html": PAGE})
    expected = {"gzip, deflate, br, zstd": "br", "gzip, zstd": "zstd", "br;q=0.5, GZIP ; q=0.51": "gzip",
                "gzip;q=0": None, "gzip;q=2": None, "x-gzip, *": None, "": None}
    responses = {accepted: server.get("/a.html", {"Accept-Encoding": accepted}) for accepted in expected}
    assert {accepted: r.headers.get("Content-Encoding") for accepted, r in responses.items()} == expected
    assert {r.headers["Vary"] for r in responses.values()} == {"Accept-Encoding"}


@pytest.mark.any_engine
@pytest.mark.modules("http_gzip")
def test_what_is_left_alone(weir):
    server = weir(serving("gzip on; gzip_disable msie6 ^old; gzip_proxied auth expired; expires 1h;"),
                  files={"a.html": PAGE, "a.gif": PAGE, "short.html": "short"})

    def compressed(path="/a.html", version="1.1", **fields):
        fields = {name.replace("_", "-"): value for name, value in fields.items()}
        return "Content-Encoding" in server.get(path, {**GZIP, **fields}, version=version).headers

    assert compressed() and compressed(Via="1.1 cache", Authorization="x") and compressed(User_Agent="MSIE 6.0; SV1")
    assert not any([compressed("/a.gif"), compressed("/short.html"), compressed(version="1.0"),
                    compressed(Via="1.1 cache"), compressed(User_Agent="MSIE 6.0"), compressed(User_Agent="Older")])


@pytest.mark.any_engine
@pytest.mark.modules("http_gzip", "access_log")
def test_the_ratio_can_be_logged(weir):
    server = weir("log_format f $gzip_ratio;" + serving("gzip on; access_log a.log f;"), files={"a.html": PAGE})
    size = len(server.get("/a.html", GZIP).body)
    assert server.wait_lines("a.log", 1) == [f"{len(PAGE) / size:.2f}"]


@pytest.mark.any_engine
@pytest.mark.modules("http_gzip_static")
def test_the_best_file_that_exists_is_sent(weir):
    files = {"a.html": "plain", "a.html.gz": "gz", "a.html.br": "br", "b.html": "plain", "always.html.gz": "gz"}
    server = weir(serving("gzip_static on; brotli_static on; zstd_static on; gzip_vary on;"
                          "location /always { gzip_static always; }"), files=files)
    responses = [server.get("/a.html", {"Accept-Encoding": value}) for value in ("gzip, br", "zstd, gzip", "zstd")]
    assert [(r.text, r.headers.get("Content-Encoding")) for r in responses] == [
        ("br", "br"), ("gz", "gzip"), ("plain", None)]
    assert {(r.headers["Content-Type"], r.headers["Vary"]) for r in responses} == {("text/html", "Accept-Encoding")}
    assert "Vary" not in server.get("/b.html", GZIP).headers
    assert server.get("/always.html").text == "gz"


@pytest.mark.modules("http_gunzip")
def test_gunzip_serves_clients_without_gzip(weir, origin):
    packed = gzip.compress(PAGE * 1000) + gzip.compress(b"second member")
    server = weir(proxying(origin(replies(packed, headers={"Content-Encoding": "gzip"})), "gunzip on;"))
    assert server.get("/").body == PAGE * 1000 + b"second member"
    assert server.get("/", GZIP).body == packed


@pytest.mark.any_engine
@pytest.mark.modules("http_gunzip")
@pytest.mark.parametrize("body, cause", [
    (b"this is not gzip", "incorrect header check"),
    (gzip.compress(PAGE, mtime=0)[:-3], "ends in the middle"),
    (gzip.compress(bytes(3000000), mtime=0), "gunzip_max_size"),
], ids=["corrupt", "cut", "bomb"])
def test_bad_gzip_fails_that_response_visibly(weir, origin, body, cause):
    backend = origin(replies(body, headers={"Content-Encoding": "gzip"}))
    server = weir(proxying(backend, "gunzip on; gunzip_max_size 1m;"))
    with pytest.raises(ConnectionError):
        server.get("/")
    server.wait_log(cause)
    assert server.get("/", GZIP).body == body
