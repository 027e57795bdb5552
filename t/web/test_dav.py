"""WebDAV's methods that change files."""
import os

import pytest

pytestmark = [pytest.mark.any_engine, pytest.mark.modules("http_dav")]


@pytest.fixture
def server(weir):
    return weir("""server { listen @port; dav_methods PUT DELETE MKCOL COPY MOVE; absolute_redirect off;
        location /deep/ { create_full_put_path on; dav_access group:rw all:r; min_delete_depth 3; }
        location /alias/ { alias html/; }
        location /off/ { dav_methods off; } }""", files={"html/": "", "outside/kept": "kept"})


def transfer(server, method, path, destination, **fields):
    return server.request(method, path, headers={"Destination": destination, **fields}).status


def test_put_creates_and_replaces(server):
    response = server.request("PUT", "/a%20b", b"one", {"Date": "Sat, 10 Jan 2004 13:37:04 GMT"})
    assert (response.status, response.headers["Location"]) == (201, "/a%20b")
    info = os.stat(f"{server.dir}/html/a b")
    assert (info.st_mode & 0o777, info.st_mtime) == (0o600, 0x40000000)
    large = os.urandom(200_000)
    assert server.request("PUT", "/a%20b", large, chunked=True).status == 204
    assert server.get("/a%20b").body == large
    assert os.listdir(f"{server.dir}/html") == ["a b"]

    assert server.request("PUT", "/deep/x/y", b"").status == 201
    assert os.stat(f"{server.dir}/html/deep/x/y").st_mode & 0o777 == 0o664
    assert [server.request("PUT", path, b"x").status for path in ("/new/", "/deep/x", "/no/x", "/off/x")] == [
        409, 409, 500, 405]
    assert server.request("PUT", "/x", b"x", {"Content-Range": "bytes 0-0/2"}).status == 501


def test_collections_are_made_and_deleted(server):
    assert [server.request("MKCOL", path).status for path in ("/c", "/c/", "/c/", "/x/y/")] == [409, 201, 405, 409]
    server.request("PUT", "/c/file", b"x")
    os.symlink("../../outside", f"{server.dir}/html/c/link")
    os.symlink("../outside", f"{server.dir}/html/link")
    assert server.request("DELETE", "/c/", headers={"Depth": "0"}).status == 400
    assert server.request("DELETE", "/c/", b"x").status == 415
    assert [server.request("DELETE", path).status for path in ("/c", "/c/", "/c/", "/link/")] == [409, 204, 404, 204]
    assert os.listdir(f"{server.dir}/html") == [] and os.listdir(f"{server.dir}/outside") == ["kept"]
    server.request("PUT", "/deep/x/y", b"x")
    assert [server.request("DELETE", path).status for path in ("/deep/x/", "/deep/x/y")] == [409, 204]


def test_copy_and_move(server):
    server.request("PUT", "/deep/x/y", b"y")
    assert transfer(server, "COPY", "/deep/", "http://localhost:1/copy/") == 201
    assert transfer(server, "COPY", "/deep/", "/copy/", Overwrite="F") == 412
    assert transfer(server, "MOVE", "/copy/", "/moved/") == 201
    assert transfer(server, "COPY", "/alias/moved/x/y", "/alias/one") == 204
    assert transfer(server, "MOVE", "/one", "/new/two%20") == 204
    assert sorted(os.listdir(f"{server.dir}/html")) == ["deep", "moved", "new"]
    assert server.get("/new/two%20").text == server.get("/moved/x/y").text == "y"


def test_a_bad_destination_loses_nothing(server):
    server.request("PUT", "/deep/x/y", b"y")
    for path, destination, status in [
        ("/deep/x/y", "/../outside/kept", 400), ("/deep/x/y", "/%2e%2e/outside/kept", 400),
        ("/deep/x/y", "http://other/z", 400), ("/deep/x/y", "z", 400), ("/alias/deep/x/y", "/z", 400),
        ("/deep/x/", "/deep/x/", 403), ("/deep/x/", "/deep/.//x/in/", 403), ("/deep/x/", "/deep/", 403),
        ("/deep/x/y", "/z/", 409), ("/deep/x", "/z", 400), ("/none/", "/deep/", 404),
    ]:
        assert transfer(server, "MOVE", path, destination) == status, (path, destination)
    assert server.request("COPY", "/deep/x/y").status == 400
    assert server.get("/deep/x/y").text == "y"


def test_a_put_whose_body_is_lost_leaves_the_file(weir):
    server = weir("""server { listen @port;
        location /refused { client_max_body_size 4; error_page 413 = @store; }
        location @store { dav_methods PUT; }
        location /bare { mirror /copy; mirror_request_body off; }
        location /copy { dav_methods PUT; } }""", files={"html/refused": "kept", "html/copy": "kept"})
    assert [server.request("PUT", path, b"too long").status for path in ("/refused", "/bare")] == [500, 405]
    server.wait_log("PUT request body is unavailable", count=2)
    assert server.read("html/refused") == server.read("html/copy") == "kept"
