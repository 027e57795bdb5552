"""From a URI to a file: root, alias, index, try_files and symbolic links."""
import os

import pytest

pytestmark = [pytest.mark.any_engine]

FILES = {"www/a.txt": "a", "www/sub/index.html": "index", "www/bare/": "", "www-old/a.txt": "old", "secret": "secret"}


@pytest.mark.modules("http_headers")
def test_root_and_alias_name_files(weir):
    server = weir(r"""server { listen @port; root www/;
        add_header X-Names "$document_root $request_filename" always;
        location /al/ { alias @dir/www/; location ~ \.txt$ { } }
        location = /one { alias www/a.txt; }
        location ~ ^/re/(.+)\.x$ { alias @dir/www/$1.txt; }
        location /a.txt { root www/sub/../$arg_in; } }""", files=FILES)
    assert [server.get(path).text for path in ("/al/a.txt", "/one", "/re/a.x", "/a.txt?in=.")] == ["a"] * 4
    assert server.get("/x").headers["X-Names"] == f"{server.dir}/www {server.dir}/www/x"


def test_no_path_leaves_the_root(weir):
    server = weir("""server { listen @port;
        location /a { alias @dir/www/; }
        location /b { alias @dir/www; }
        location ~ ^/c(.*) { alias @dir/www/$1; }
        location /secret { root @dir/www/$http_x_part; }
        location /d { alias @dir/www/.$arg_x; }
        location /t { root @dir/www; try_files /$arg_f =410; }
        location /i/ { alias @dir/www/; index $arg_f; }
        location /e { root @dir/www; error_page 404 /$arg_f; }
        location / { root @dir/www; } }""", files=FILES)
    assert server.get("/a/a.txt").text == server.get("/b/a.txt").text == server.get("/t?f=a.txt").text == "a"
    for path in ("/a../secret", "/a%2e%2e/secret", "/b-old/a.txt", "/c../secret", "/d?x=./secret", "/e?f=../secret"):
        assert server.get(path).status == 404, path
    assert server.get("/secret", {"X-Part": ".."}).status == 404
    assert server.get("/t?f=../secret").status == 410
    assert server.get("/i/?f=../secret").status == 403
    assert "is outside the root" in server.log


def test_directories_have_an_index_or_are_refused(weir):
    server = weir("""server { listen @port; root www; absolute_redirect off; merge_slashes off;
        location /other/ { index none.html /a.txt; } location /other/quiet/ { log_not_found off; index x; } }""",
                  files={**FILES, "www/other/": ""})
    assert server.get("/sub/").text == "index"
    assert server.get("/sub?q").headers["Location"] == "/sub/?q"
    assert server.get("//sub").headers["Location"] == "/sub/"
    assert server.get("/other/").text == "a"
    assert [server.get(path).status for path in ("/bare/", "/none/", "/a.txt/", "/other/quiet/")] == [
        403, 404, 404, 404]
    assert "none/index.html\" is not found" in server.log and "quiet" not in server.log


@pytest.mark.modules("http_rewrite")
def test_try_files_takes_the_first_that_exists(weir):
    server = weir(r"""server { listen @port; root www;
        location / { try_files $uri $uri.txt $uri/ /fallback?from=$uri; }
        location /fallback { return 200 $args; }
        location /named { try_files $uri @named; }
        location @named { return 200 "$uri $args"; }
        location /al/ { alias www/; try_files $uri sub/index.html =404; }
        location ~ ^/re/(.*) { alias www/$1; try_files "" .txt =418; } }""", files=FILES)
    expected = {"/a.txt": "a", "/a": "a", "/sub/": "index", "/x?y": "from=/x", "/named?y": "/named y",
                "/al/a.txt": "a", "/al/x": "index", "/re/a": "a", "/re/a.txt": "a"}
    assert {path: server.get(path).text for path in expected} == expected
    assert [server.get(path).status for path in ("/sub", "/re/x")] == [301, 418]


def test_symbolic_links_can_be_refused(weir):
    server = weir("""open_file_cache max=10; server { listen @port;
        location /any/ { alias www/; }
        location /no/ { alias www/; disable_symlinks on; }
        location /try/ { alias www/; disable_symlinks on; open_file_cache off; try_files $uri =410; }
        location /own/ { alias www/; disable_symlinks if_not_owner; }
        location /from/ { alias www/linked/; disable_symlinks on from=$document_root; } }""", files=FILES)
    os.symlink("a.txt", f"{server.dir}/www/link")
    os.symlink(".", f"{server.dir}/www/linked")
    expected = {"/any/link": 200, "/no/link": 403, "/no/a.txt": 200, "/no/sub/": 200, "/no/linked/a.txt": 404,
                "/try/link": 410, "/try/a.txt": 200, "/from/a.txt": 200, "/from/link": 403}
    assert {path: server.get(path).status for path in expected} == expected
    if os.geteuid() == 0:
        for owner, status in ((os.stat(f"{server.dir}/www/a.txt").st_uid, 200), (12345, 403)):
            os.symlink("a.txt", f"{server.dir}/www/{owner}")
            os.lchown(f"{server.dir}/www/{owner}", owner, -1)
            assert server.get(f"/own/{owner}").status == status


@pytest.mark.modules("http_rewrite")
def test_realpath_root_resolves_links(weir):
    server = weir("server { listen @port; root current; return 200 $realpath_root; }", files=FILES)
    os.symlink("www", f"{server.dir}/current")
    assert server.get("/").text == os.path.realpath(f"{server.dir}/www")
