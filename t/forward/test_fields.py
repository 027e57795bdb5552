"""Forwarded, Via, added fields, the scheme check and nghttpx's log variables."""

import re

import pytest
from harness import sends

pytestmark = [pytest.mark.any_engine, pytest.mark.modules("http_forwarded")]


def proxy(weir, backend, settings):
    return weir(f"server {{ listen @port; {settings} location / {{ proxy_pass http://{backend}; }} }}")


def test_forwarded_is_appended_or_stripped(weir, origin):
    backend = origin()
    server = proxy(weir, backend, "proxy_forwarded by=ip for=ip host proto;")
    server.get("/", [("Host", "a.test:81"), ("Forwarded", "for=x"), ("Forwarded", "for=y")])
    proxy(weir, backend, "proxy_forwarded by=_edge strip;").get("/", {"Forwarded": "for=x"})
    assert [request.headers.get_all("Forwarded") for request in backend.requests] == [
        [f'for=x, for=y, by="{server}";for=127.0.0.1;host="a.test:81";proto=http'], ["by=_edge"]]


def test_obfuscated_names_last_for_a_connection_and_for_the_process(weir, origin):
    backend = origin()
    server = proxy(weir, backend, "proxy_forwarded by for;")
    client = server.connect()
    client.get("/"), client.get("/"), server.get("/")
    first, second, other = (re.fullmatch(r"by=(_\w{8});for=(_\w{8})", request.headers["Forwarded"]).groups()
                            for request in backend.requests)
    assert first == second and first[0] == other[0] and first[1] != other[1]


def test_via_names_the_version_that_each_message_came_in(weir, origin):
    backend = origin(sends(b"HTTP/1.0 200 OK\r\nVia: 2 far\r\n\r\n"))
    assert proxy(weir, backend, "proxy_via on;").get("/", {"Via": "1.0 near"}).headers["Via"] == "2 far, 1.0 weir"
    assert backend.requests[0].headers["Via"] == "1.0 near, 1.1 weir"


def test_added_fields_stand_beside_the_clients_and_stay_text(weir, origin):
    backend = origin()
    proxy(weir, backend, "proxy_add_header X-A $uri; proxy_add_header X-B '';").get("/%0d%0aX-C:1", {"X-A": "own"})
    headers = backend.requests[0].headers
    assert headers.get_all("X-A") == ["own", "/%0D%0AX-C:1"] and "X-B" not in headers and "X-C" not in headers


@pytest.mark.modules("http_require_scheme")
def test_the_scheme_must_be_the_connections(weir):
    server = weir("server { listen @port; require_http_scheme on; return 200; }")
    statuses = [server.get(f"{start}/").status for start in ("", "http://a", "https://a", "ftp://a")]
    assert statuses == [200, 200, 400, 400]


@pytest.mark.modules("http_nghttpx_variables")
def test_log_variables(weir, origin):
    backend = origin()
    server = weir(f"""log_format f '$request_alpn $request_target $request_target_path $upstream_last_server '
                                   '$upstream_last_port';
                      server {{ listen @port; access_log log f; location / {{ proxy_pass http://{backend}; }} }}""")
    server.get("/a?b", version="1.0")
    assert server.wait_lines("log", 1) == [f"http/1.1 /a?b /a {backend} {backend.port}"]


@pytest.mark.modules("http_max_conns", "http_via_proxy", "connection_rate")
@pytest.mark.parametrize("line", [
    "proxy_forwarded by=name", "proxy_forwarded for=_x", "proxy_via 'a b'", "proxy_add_header Content-Length 1",
    "proxy_max_conns per_host=x", "connection_rate read=1k:x", "worker_rate up=1", "proxy_via_proxy https://a:hush@b"])
def test_bad_settings_are_refused(weir, line):
    assert "[emerg]" in weir.refuses(line + ";")
