"""FastCGI, uwsgi, SCGI and memcached, against the real servers and against broken ones."""
import glob
import hashlib
import os
import struct

import pytest
from harness import ROOT, connect
from harness.gateways import read_scgi, record

PHP = """<?php
switch ($_SERVER['PATH_INFO']) {
case '/sum': echo md5(file_get_contents('php://input')); break;
case '/big': echo str_repeat('0123456789', 500000); break;
case '/die': header('Content-Length: 900000'); echo str_repeat('x', 100000); flush(); exec('kill -9 ' . getmypid());
default: http_response_code(418); echo json_encode($_SERVER);
}"""
FPM = """[global]
error_log = @dir/fpm.log
[www]
user = nobody
listen = 127.0.0.1:@port
pm = static
pm.max_children = 2
"""
WSGI = """
import hashlib, json, os

def pieces():
    yield b"x" * 100000
    os.kill(os.getpid(), 9)

def application(env, start):
    path = env["PATH_INFO"].removeprefix("/app.php")
    known = path in ("/sum", "/big", "/die")
    start("200 OK" if known else "418 Teapot", [("Content-Length", "900000")] * (path == "/die"))
    if path == "/sum":
        return [hashlib.md5(env["wsgi.input"].read(int(env["CONTENT_LENGTH"]))).hexdigest().encode()]
    if path == "/die":
        return pieces()
    return [b"0123456789" * 500000 if known else json.dumps(env, default=str).encode()]
"""


def start_application(daemon, kind):
    """Returns the directives that pass requests to a real server of this kind."""
    if kind == "fastcgi":
        app = daemon([glob.glob("/usr/sbin/php-fpm*")[0], "-F", "-n", "-y", "@dir/fpm.conf"],
                     files={"fpm.conf": FPM, "app.php": PHP.encode()})
        return f"""root {app.dir}; include {ROOT}/conf/fastcgi.conf; fastcgi_split_path_info ^(.+\\.php)(.*)$;
            fastcgi_param PATH_INFO $fastcgi_path_info; fastcgi_pass {app}; fastcgi_keep_conn on;
                fastcgi_keepalive 1;"""
    if kind == "proxy":
        app = daemon(["gunicorn", "--chdir", "@dir", "--bind=127.0.0.1:@port", "app"], files={"app.py": WSGI.encode()})
        return f"proxy_pass http://{app}; proxy_set_header Proxy ''; proxy_set_header Host $host;"
    socket = "--scgi-socket" if kind == "scgi" else "--socket"
    app = daemon(["uwsgi", "--plugin", "python3", "--master", "--die-on-term", f"{socket}=127.0.0.1:@port",
                  "--wsgi-file", "@dir/app.py"], files={"app.py": WSGI.encode()})
    extra = "scgi_param PATH_INFO $uri;" if kind == "scgi" else ""
    return f"include {ROOT}/conf/{kind}_params; {extra} {kind}_pass {app};"


@pytest.mark.any_engine
@pytest.mark.parametrize("kind", [pytest.param(kind, marks=pytest.mark.modules(f"http_{kind}"))
                                  for kind in ("fastcgi", "uwsgi", "scgi", "proxy")])
def test_real_application(weir, daemon, kind):
    directives = start_application(daemon, kind)
    server = weir(f"server {{ listen @port; client_max_body_size 0; location / {{ {directives} }} }}")
    response = server.get("/app.php/env?a=1", [("Proxy", "evil"), ("Cookie", "a=1"), ("X-Two", "1"), ("X-Two", "2")])
    env = response.json()
    assert (response.status, env["QUERY_STRING"], env["HTTP_HOST"]) == (418, "a=1", "localhost")
    assert env["HTTP_X_TWO"].replace(" ", "") == "1,2" and "HTTP_PROXY" not in env

    upload = os.urandom(2_000_000)
    for chunked in (False, True):
        assert server.post("/app.php/sum", upload, chunked=chunked).text == hashlib.md5(upload).hexdigest()
    assert server.get("/app.php/big").body == b"0123456789" * 500_000
    with pytest.raises(ConnectionError):
        server.get("/app.php/die")


@pytest.mark.modules("http_fastcgi")
def test_fastcgi_records(weir, origin):
    good = b"Status: 201 Made\r\nX-A: b\r\n\r\nbody"
    end = record(6) + record(3, bytes(8))
    answers = [b"".join(record(6, bytes([byte])) + record(7, b"note\n") for byte in good) + end,
               record(6, good, version=2), record(6, good, request_id=2), record(9, good),
               record(6, b"X-A: b\r\n") + end,
               record(6, b"Status: ok\r\n\r\n") + end, record(7, b"PHP Fatal error") + record(6, good) + end]
    remaining = list(answers)

    def answer(connection):
        connection.read_until(struct.pack(">BBHHBB", 1, 5, 1, 0, 0, 0))
        connection.send(remaining.pop(0))

    server = weir(f"""server {{ listen @port;
        location / {{ fastcgi_pass {origin.tcp(answer)}; fastcgi_catch_stderr Fatal; }} }}""")
    response = server.get("/")
    assert (response.status, response.reason, response.headers["X-A"], response.text) == (201, "Made", "b", "body")
    assert [server.get("/").status for _ in answers[1:]] == [502] * (len(answers) - 1)
    server.wait_log('FastCGI sent in stderr: "note"')


@pytest.mark.any_engine
@pytest.mark.modules("http_scgi")
def test_a_status_is_its_first_three_digits(weir, origin):
    statuses = {"404Not": 404, "403.1 Forbidden": 403, "201\tMade": 201, "20": 502}
    backend = origin.tcp(lambda connection: connection.send(f"Status: {read_scgi(connection)[0]['HTTP_A']}\r\n\r\n"))
    server = weir(f"server {{ listen @port; location / {{ scgi_pass {backend}; }} }}")
    assert {status: server.get("/", {"A": status}).status for status in statuses} == statuses


@pytest.mark.modules("http_memcached")
def test_memcached(weir, daemon):
    memcached = daemon(["memcached", "-l", "127.0.0.1", "-p", "@port", "-u", "nobody"])
    value = os.urandom(900_000)
    store = connect(memcached.port)
    store.send(b"set /a%%20b.html 2 0 %d\r\n%s\r\n" % (len(value), value))
    assert store.read_until(b"\r\n").startswith(b"STORED")
    server = weir(f"""upstream store {{ server {memcached}; }}
        server {{ listen @port; location / {{ set $memcached_key $uri; memcached_pass store; memcached_gzip_flag 2;
            }} }}""")
    response = server.get("/a%20b.html")
    assert (response.body, response.headers["Content-Type"], response.headers["Content-Encoding"]) == (
        value, "text/html", "gzip")
    assert server.get("/x%0d%0aflush_all").status == 404
    assert server.get("/a%20b.html", {"Range": "bytes=5-9"}).body == value[5:10]
    assert server.post("/a%20b.html", b"").status == 405
