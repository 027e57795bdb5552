"""proxy_store."""
import pytest
from harness import replies, sends
from harness.cache import LARGE, noise

pytestmark = pytest.mark.modules("http_store")


def storing(backend, store="on"):
    return f"""server {{ listen @port; root @dir/copies; location / {{
        proxy_pass http://{backend}; proxy_store {store}; proxy_store_access group:r; }} }}"""


@pytest.mark.parametrize("size", [0, LARGE])
def test_the_body_becomes_a_file_with_its_time_and_mode(weir, origin, size):
    body = noise(size)
    server = weir(storing(origin(replies(body, headers={"Last-Modified": "Thu, 01 Jan 1970 00:16:40 GMT"}))))
    assert server.get("/a/b").body == body
    copy = server.dir / "copies/a/b"
    assert (copy.read_bytes(), copy.stat().st_mtime, copy.stat().st_mode & 0o777) == (body, 1000, 0o640)
    assert copy.parent.stat().st_mode & 0o777 == 0o750


def test_errors_heads_and_unfinished_bodies_are_not_stored(weir, origin):
    backend = origin(replies("no", 404))
    server = weir(storing(backend))
    server.get("/error")
    backend.handler = replies("yes")
    server.head("/head")
    backend.handler = sends("HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nhalf")
    with pytest.raises(ConnectionError):
        server.get("/half")
    assert not (server.dir / "copies").exists()


def test_a_path_from_variables_cannot_climb(weir, origin):
    server = weir(storing(origin(), "@dir/copies/$arg_name"))
    assert server.get("/?name=a").text == server.get("/?name=../b").text == "ok"
    assert server.read("copies/a") == "ok" and not (server.dir / "b").exists()


@pytest.mark.modules("http_cache")
def test_storing_and_caching_exclude_each_other(weir):
    assert "incompatible" in weir.refuses("proxy_cache_path c keys_zone=c:1m; proxy_cache c; proxy_store on;")
