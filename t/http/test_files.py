"""Sending files: types, validators, ranges, the ways of reading and the open file cache."""
import email
import gzip
import os
import random

import psutil
import pytest
from harness import replies, wait_until

LARGE = random.Random(1).randbytes(300_001)
FILES = {"html/digits.txt": "0123456789", "html/large": LARGE, "html/empty": ""}


def test_a_file_has_a_type_and_validators(weir):
    server = weir("""server { listen @port;
        location /t/ { alias html/; types { text/x-one TXT; } types { text/x-two two; }
                       default_type a/b; etag off; } }""",
                  files={**FILES, "html/p.HTML": "p", "html/x.two": "", "html/.two": ""})
    os.utime(f"{server.dir}/html/digits.txt", (0, 0x40000000))
    response = server.get("/digits.txt")
    assert response.text == "0123456789"
    assert [response.headers[name] for name in ("Content-Type", "ETag", "Last-Modified", "Accept-Ranges")] == [
        "text/plain", '"40000000-a"', "Sat, 10 Jan 2004 13:37:04 GMT", "bytes"]
    assert [server.head(path).headers["Content-Type"] for path in
            ("/p.HTML", "/t/p.HTML", "/t/digits.txt", "/t/x.two", "/t/.two")] == [
        "text/html", "a/b", "text/x-one", "text/x-two", "a/b"]
    assert "ETag" not in server.get("/t/empty").headers
    assert [server.request(method, "/empty").status for method in ("GET", "POST", "PUT")] == [200, 405, 405]
    assert server.post("/none", b"").status == 404


def test_a_fifo_is_refused_without_waiting(weir):
    server = weir("server { listen @port; }", files=FILES)
    os.mkfifo(f"{server.dir}/html/fifo")
    assert server.get("/fifo").status == 404
    assert "is not a regular file" in server.log


@pytest.mark.parametrize("way", [
    "sendfile off;", "sendfile on; read_ahead 1m;", "aio threads;", "directio 4;", "aio threads; directio 4;",
    "open_file_cache max=1;"])
def test_every_way_of_reading_gives_the_same_bytes(weir, way):
    server = weir(f"server {{ listen @port; {way} }}", files=FILES)
    with open(f"{server.dir}/html/large", "rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    connection = server.connect()
    assert connection.get("/large").body == LARGE
    assert connection.get("/digits.txt").text == "0123456789"
    assert connection.get("/large", {"Range": "bytes=4097-200000"}).body == LARGE[4097:200001]
    response = connection.get("/large", {"Range": "bytes=-70000,5-9"})
    head = f"Content-Type: {response.headers['Content-Type']}\r\n\r\n".encode()
    assert [(part["Content-Range"], part.get_payload(decode=True))
            for part in email.message_from_bytes(head + response.body).get_payload()] == [
        ("bytes 230001-300000/300001", LARGE[-70000:]), ("bytes 5-9/300001", LARGE[5:10])]


@pytest.mark.parametrize("way", ["sendfile off;", "sendfile on;", "aio threads;"])
def test_a_file_that_shrinks_is_not_presented_as_whole(weir, way):
    server = weir(f"server {{ listen @port; open_file_cache max=1; {way} }}", files=FILES)
    server.allow("truncated")
    assert server.head("/large").status == 200
    os.truncate(f"{server.dir}/html/large", 100_000)
    with pytest.raises(ConnectionError):
        server.get("/large")


@pytest.mark.any_engine
def test_ranges(weir):
    server = weir("""server { listen @port;
        location /one/ { alias html/; max_ranges 1; } location /off/ { alias html/; max_ranges 0; } }""", files=FILES)

    def ask(ranges, path="/digits.txt", **fields):
        response = server.get(path, {"Range": f"bytes={ranges}", **fields})
        return response.status, response.headers.get("Content-Range"), response.text if response.status < 400 else ""

    whole = (200, None, "0123456789")
    assert ask("2-4") == ask(" 2 - 4 ,50-") == (206, "bytes 2-4/10", "234")
    assert ask("8-") == ask("-2") == ask("8-99") == (206, "bytes 8-9/10", "89")
    assert ask("-99") == (206, "bytes 0-9/10", "0123456789")
    for ranges in ("10-", "4-2", "x", "-", "-0", "1-2;", "0-99999999999999999999"):
        assert ask(ranges) == (416, "bytes */10", ""), ranges
    assert ask("0-8,1-9") == ask("0-0,2-2", "/one/digits.txt") == ask("0-0", "/off/digits.txt") == whole
    assert ask("0-", "/empty") == (200, None, "")
    assert "Accept-Ranges" not in server.get("/off/digits.txt").headers
    headers = server.head("/digits.txt").headers
    for validator in (headers["ETag"], headers["Last-Modified"]):
        assert ask("0-0", **{"If-Range": validator})[0] == 206
    for validator in ('"other"', "W/" + headers["ETag"], "Sat, 10 Jan 2004 13:37:04 GMT"):
        assert ask("0-0", **{"If-Range": validator}) == whole


def test_a_streamed_body_gives_one_range(weir, origin):
    server = weir(f"server {{ listen @port; location / {{ proxy_pass http://{origin(replies(LARGE))}; "
                  "proxy_force_ranges on; } }")
    assert server.get("/", {"Range": "bytes=100000-250000"}).body == LARGE[100000:250001]
    assert server.get("/", {"Range": "bytes=0-1,5-6"}).body == LARGE


@pytest.mark.any_engine
def test_conditions(weir):
    server = weir("""server { listen @port;
        location /before/ { alias html/; if_modified_since before; }
        location /off/ { alias html/; if_modified_since off; } }""", files=FILES)
    headers = server.head("/digits.txt").headers
    etag, date = headers["ETag"], headers["Last-Modified"]
    past, future = "Sat, 10 Jan 2004 13:37:04 GMT", "Fri, 01 Jan 2100 00:00:00 GMT"
    for where, fields, status in [
        ("", {"If-None-Match": f'"a,b", W/{etag}'}, 304), ("", {"If-None-Match": '"a"'}, 200),
        ("", {"If-None-Match": "*"}, 304), ("", {"If-Match": etag}, 200), ("", {"If-Match": f"W/{etag}"}, 412),
        ("", {"If-Modified-Since": date}, 304), ("", {"If-Modified-Since": future}, 200),
        ("", {"If-Modified-Since": date, "If-None-Match": '"a"'}, 200),
        ("", {"If-Unmodified-Since": date}, 200), ("", {"If-Unmodified-Since": past}, 412),
        ("/before", {"If-Modified-Since": future}, 304), ("/before", {"If-Modified-Since": past}, 200),
        ("/off", {"If-Modified-Since": date}, 200), ("/none", {"If-Match": '"a"'}, 404),
    ]:
        assert server.get(f"{where}/digits.txt", fields).status == status, fields
    response = server.get("/digits.txt", {"If-None-Match": etag})
    assert response.headers["ETag"] == etag and "Content-Length" not in response.headers


@pytest.mark.any_engine
def test_the_cache_keeps_what_it_is_told_to(weir):
    server = weir("""server { listen @port; open_file_cache max=3;
        location /errors/ { alias html/; open_file_cache_errors on; }
        location /twice/ { alias html/; open_file_cache_min_uses 2; }
        location /fresh/ { alias html/; open_file_cache_valid 0; } }""", main="worker_processes 1;", files=FILES)

    def after_writing(path, text):
        server.write("html/" + os.path.basename(path), text)
        return server.get(path).text

    assert [after_writing("/a", text) for text in "12"] == ["1", "1"]
    assert after_writing("/fresh/a", "3") == "3"
    assert [after_writing("/twice/b", text) for text in "123"] == ["1", "2", "2"]
    assert server.get("/c").status == 404 and after_writing("/c", "1") == "1"
    assert server.get("/errors/d").status == 404 and "404" in after_writing("/errors/d", "1")
    assert after_writing("/a", "4") == "4", "three later names have pushed it out"


@pytest.mark.any_engine
def test_the_cache_closes_files_that_are_not_used(weir):
    server = weir("server { listen @port; open_file_cache max=3 inactive=1s; }",
                  main="worker_processes 1;", files=FILES)
    first = server.head("/large").headers["Content-Length"]
    server.write("html/large", "short")

    def is_closed():
        try:
            return not any(file.path.endswith("/large") for file in server.worker.open_files())
        except psutil.AccessDenied:
            pytest.skip("the worker's descriptors cannot be listed")

    wait_until(is_closed, "the file to be closed")
    assert (first, server.get("/large").text) == ("300001", "short")


@pytest.mark.modules("http_gzip")
def test_direct_reads_feed_a_filter(weir):
    server = weir("server { listen @port; aio threads; directio 4; gzip on; gzip_types *; }", files=FILES)
    assert gzip.decompress(server.get("/large", {"Accept-Encoding": "gzip"}).body) == LARGE
