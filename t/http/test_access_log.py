"""Access logs: formats, buffers and destinations."""

import gzip
import json
import re
import socket
import threading

import pytest

from harness import chunked, wait_until

pytestmark = [pytest.mark.modules("access_log", "http_rewrite")]


def logging(directives, text="$uri"):
    return f"log_format f '{text}'; server {{ listen @port; root @dir; {directives} return 200 ok; }}"


def test_the_default_log_is_combined(weir):
    server = weir("server { listen @port; location / { return 200 ok; } location /quiet { access_log off; } }")
    server.get("/quiet")
    server.get("/a?b", {"User-Agent": "test"})
    server.stop()
    [line] = server.lines("logs/access.log")
    date = r"\d\d/\w{3}/\d{4}(:\d\d){3} [-+]\d{4}"
    assert re.fullmatch(rf'127\.0\.0\.1 - - \[{date}\] "GET /a\?b HTTP/1.1" 200 2 "-" "test"', line)


@pytest.mark.any_engine
def test_no_escaping_lets_a_value_split_a_line(weir):
    server = weir("""
        log_format a '$uri $arg_none'; log_format b escape=json '["$uri", "$arg_none"]'; log_format c escape=none $uri;
        server { listen @port; access_log a.log a; access_log b.log b; access_log c.log c; return 200; }""")
    server.get("/%22%5C%0A%C3%A9")
    server.stop()
    assert server.lines("a.log") == [r"/\x22\x5C\x0A\xC3\xA9 -"]
    assert [json.loads(line) for line in server.lines("b.log")] == [['/"\\\né', ""]]
    assert server.lines("c.log") == ['/"\\\\x0Aé']


@pytest.mark.any_engine
def test_a_condition_filters_lines(weir):
    server = weir(logging("access_log a.log f if=$args;"))
    for path in "/empty", "/zero?0", "/yes?1":
        server.get(path)
    server.stop()
    assert server.lines("a.log") == ["/yes"]


def test_a_buffer_is_written_on_reopen_reload_and_exit(weir):
    config = logging("access_log a.log f buffer=64k; access_log now.log f;")
    server = weir(config)
    server.get("/1")
    server.wait_lines("now.log", 1)
    assert server.lines("a.log") == []
    server.run("-s", "reopen")
    server.wait_lines("a.log", 1)
    server.get("/2")
    server.wait_lines("now.log", 2)
    server.reload(config)
    server.wait_lines("a.log", 2)
    server.get("/3")
    server.stop()
    assert server.lines("a.log") == ["/1", "/2", "/3"]


@pytest.mark.modules("http_gzip")
def test_a_compressed_log_is_flushed_on_time_and_always_readable(weir):
    server = weir(logging("access_log a.gz f gzip flush=10ms;"))
    log = server.dir / "a.gz"
    for path, content in ("/1", b"/1\n"), ("/2", b"/1\n/2\n"):
        server.get(path)
        wait_until(lambda: gzip.decompress(log.read_bytes()) == content, "the line")


@pytest.mark.threads
def test_lines_of_many_loops_and_sizes_stay_whole(weir):
    server = weir(logging("access_log a.log f; access_log b.log f buffer=1k;"), main="worker_processes 2;")
    paths = [f"/{n}/" + "x" * (n * 83) for n in range(60)]
    connections = [server.connect() for _ in range(4)]
    for connection in connections:
        connection.send("".join(f"GET {path} HTTP/1.1\r\nHost: h\r\n\r\n" for path in paths).encode())
    assert {connection.response().status for connection in connections for _ in paths} == {200}
    server.stop()
    assert sorted(server.lines("a.log")) == sorted(server.lines("b.log")) == sorted(paths * 4)


@pytest.mark.any_engine
@pytest.mark.parametrize("cache", ["off", "max=1"])
def test_a_name_with_variables_stays_in_its_directory(weir, cache):
    server = weir(logging(f"open_log_file_cache {cache}; access_log by/$args.log f;"), files={"by/": ""})
    for path in "/1?a", "/2?b", "/3?a", "/4?../out":
        server.get(path)
    server.wait_log("unsafe access log name")
    server.stop()
    assert (server.lines("by/a.log"), server.lines("by/b.log")) == (["/1", "/3"], ["/2"])
    assert not (server.dir / "out.log").exists()


@pytest.mark.any_engine
def test_the_file_cache_keeps_a_log_open(weir):
    server = weir(logging("open_log_file_cache max=4 inactive=1h valid=1h; access_log $args.log f;"))
    server.get("/1?a")
    server.wait_lines("a.log", 1)
    (server.dir / "a.log").rename(server.dir / "moved.log")
    server.get("/2?a")
    assert server.wait_lines("moved.log", 2) == ["/1", "/2"]


@pytest.mark.any_engine
def test_syslog(weir):
    with socket.socket(type=socket.SOCK_DGRAM) as collector:
        collector.bind(("127.0.0.1", 0))
        collector.settimeout(20)
        server = weir(logging(f"access_log syslog:server=127.0.0.1:{collector.getsockname()[1]},tag=web f;"))
        server.get("/a")
        assert re.fullmatch(rb"<190>.* web: /a", collector.recv(2000))


@pytest.mark.any_engine
def test_an_early_log_is_written_once_with_the_head(weir, origin):
    release = threading.Event()

    def slow(request):
        request.send(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n")
        release.wait()
        request.send(chunked("body"))

    server = weir(f"""log_format f $status; access_log early.log f early; access_log late.log f;
                      server {{ listen @port; location / {{ proxy_pass http://{origin(slow)}; }} }}""")
    connection = server.connect()
    connection.send_request("GET", "/")
    try:
        server.wait_lines("early.log", 1)
        assert server.lines("late.log") == []
    finally:
        release.set()
    assert connection.response().text == "body"
    assert server.wait_lines("late.log", 1) == server.lines("early.log") == ["200"]


@pytest.mark.any_engine
def test_a_full_disk_is_reported_once_and_fails_no_request(weir):
    server = weir(logging("access_log /dev/full f;"))
    server.allow("/dev/full")
    assert [server.get("/").status for _ in range(5)] == [200] * 5
    server.stop()
    assert server.log.count('write() to "/dev/full" failed (28') == 1


@pytest.mark.any_engine
@pytest.mark.parametrize("line, complaint", [
    ("access_log a.log nothing;", 'unknown log format "nothing"'),
    ("log_format combined $uri;", 'duplicate "log_format" name'),
    ("access_log a.log combined flush=1s;", "no buffer is defined"),
    ("access_log $host.log combined buffer=1k;", "cannot have variables"),
    ("access_log a.log combined buffer=1k; access_log a.log combined buffer=2k;", "conflicting parameters"),
])
def test_a_bad_log_is_refused(weir, line, complaint):
    assert complaint in weir.refuses(line)
