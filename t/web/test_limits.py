"""The limits on subrequests, filters, listings and visitors' fields: each is reached, and then passed."""
import gzip
import threading

import pytest
import zstandard
from harness import hangs, replies, run, wait_until

pytestmark = [pytest.mark.any_engine]

ERROR = "[an error occurred while processing the directive]"


@pytest.fixture
def site(weir):
    def start(pages, directives=""):
        return weir(f"server {{ listen @port; root @dir; default_type text/html; ssi on; {directives} }}", files=pages)
    return start


def include(uri, options=""):
    return f'<!--# include virtual="{uri}" {options} -->'


@pytest.mark.limit("subrequests of one request", megabytes=160)
def test_deep_and_many_subrequests(site):
    server = site({"self": "x" + include("/self"), "many": include("/leaf") * 65536},
                  "location /leaf { ssi off; return 200 x; }")
    assert server.get("/self").text == "x" * 51 + ERROR
    assert server.get("/many").text == "x" * 65535 + ERROR


@pytest.mark.limit("memory of a request that has made", megabytes=160)
def test_a_large_head_is_not_copied_without_end(site):
    server = site({"many": include("/leaf") * 5000}, "location /leaf { ssi off; return 200 x; } ssi_silent_errors on;")
    assert 2000 < len(server.get("/many", [("A", "b")] * 999).text) < 3000
    server.wait_log("subrequests take too much memory")


@pytest.mark.limit("a subrequest's response that is kept in memory")
def test_a_large_response_for_a_variable(site):
    page = include("/$args", 'set="a"') + '<!--# echo var="a" -->'
    server = site({"page": page, "fits": "x" * 4096, "over": "x" * 4097})
    assert server.get("/page?fits").text == "x" * 4096
    with pytest.raises(ConnectionError):
        server.get("/page?over")
    server.wait_log("too big subrequest response")


@pytest.mark.limit("mirrors and post actions in progress")
@pytest.mark.parametrize("directive", ["mirror", "post_action"])
def test_background_requests_to_a_backend_that_hangs(weir, origin, directive):
    shadow = origin(hangs)
    server = weir(f"""server {{ listen @port; location / {{ {directive} /copy; }}
        location /copy {{ proxy_pass http://{shadow}; proxy_next_upstream off; }} }}""",
                  main="worker_processes 1;", events="worker_connections 10;", files={"html/a": "a"})
    client = server.connect()
    assert [client.get("/a").text for _ in range(50)] == ["a"] * 50
    server.wait_log("too many background subrequests", count=40)
    shadow.wait_requests(10)
    assert len(shadow.requests) == 10
    shadow.handler = replies("ok")
    shadow.drop_connections()
    wait_until(lambda: client.get("/a") and len(shadow.requests) > 10, "copies to be made again")
    shadow.stop()


@pytest.mark.limit("includes of one SSI page in progress")
def test_includes_wait_for_a_place(site, origin):
    release = threading.Event()

    def holds_the_first(request):
        assert request.path != "/p/0" or release.wait(20)
        request.reply(request.path[3:] + ",")

    backend = origin(holds_the_first)
    server = site({"page": "".join(include(f"/p/{number}") for number in range(140)), "other": ""},
                  f"location /p/ {{ proxy_pass http://{backend}; }}")
    client = server.connect()
    client.send_request("GET", "/page")
    backend.wait_requests(128)
    assert (server.get("/other").status, len(backend.requests)) == (200, 128)
    release.set()
    assert client.response().text == "".join(f"{number}," for number in range(140))


@pytest.mark.limit("includes of one SSI page in progress", megabytes=48)
@pytest.mark.parametrize("name", ["plain", "empty", "packed"])
def test_an_include_that_has_ended_holds_no_file_or_decoder(site, name):
    unsent = b"<!--# if expr='' -->" + b"x" * 32000
    server = site({"page": include(f"/{name}") * 2000 + "end", "plain": unsent, "empty": "",
                   "packed.gz": gzip.compress(unsent)}, "gzip_static always; gunzip on;" * (name == "packed"))
    assert server.get("/page").text == "end"


@pytest.mark.limit("an SSI parameter")
def test_long_and_many_parameters(site):
    def echo(size):
        return f'<!--# echo var="no" default="{"x" * size}" -->'

    server = site({"long": "|".join(map(echo, (256, 257, 10**6))),
                   "eight": "<!--# config" + ' a=""' * 8 + "-->", "nine": "<!--# config" + ' a=""' * 9 + "-->"})
    assert server.get("/long").text.split("|") == ["x" * 256, ERROR, ERROR]
    assert server.get("/eight").text == ERROR and "too many parameters" not in server.log
    assert server.get("/nine").text == ERROR and "too many parameters" in server.log


@pytest.mark.limit("SSI variables, blocks")
def test_what_a_page_keeps(site):
    def doubling(times):
        return '<!--# set var="a" value="x" -->' + '<!--# set var="a" value="$a$a" -->' * times + "end"

    server = site({"fits": doubling(22), "over": doubling(24),
                   "block": '<!--# block name="b" -->' + "x" * (2**24 + 1) + "<!--# endblock -->end"})
    assert server.get("/fits").text == "end"
    assert server.get("/over").text.startswith(ERROR)
    assert server.get("/block").text == ERROR + "end"


@pytest.mark.limit("SSI variables, blocks", megabytes=48)
def test_reading_variables_again_and_again(site):
    """Both pages ask for some 80 MB. Dates are kept nowhere; joined fields are counted."""
    dates = '<!--# config timefmt="%2000Y" -->' + '<!--# if expr="$date_local$date_gmt" --><!--# endif -->' * 20000
    server = site({"dates": dates + "end", "fields": '<!--# if expr="$http_a" -->x<!--# endif -->' * 10000},
                  "ssi_silent_errors on;")
    assert server.get("/dates").text == "end" and "[error]" not in server.log
    assert 500 < len(server.get("/fields", [("A", "a" * 4000)] * 2).text) < 2100
    server.wait_log("SSI variables and blocks take more than")


@pytest.mark.limit("nested SSI")
def test_nested_conditions_and_stubs(site):
    pages = {f"if{depth}": '<!--# if expr="1" -->' * depth + "x" + "<!--# endif -->" * depth + "end"
             for depth in (32, 33, 10000)}
    failing = include("/no", 'stub="s"')
    server = site({**pages, "stub": f'<!--# block name="s" -->x{failing}<!--# endblock -->{failing}'})
    assert [server.get(f"/{name}").text for name in pages] == ["xend", ERROR + "end", ERROR + "end"]
    assert server.get("/stub").text == "x" * 10 + ERROR


@pytest.mark.limit("a decompressed response", megabytes=32)
def test_a_gzip_bomb(weir, origin):
    megabyte = gzip.compress(bytes(2**20))
    backend = origin(lambda request: request.reply(megabyte * int(request.query), headers={"Content-Encoding": "gzip"}))
    server = weir(f"""server {{ listen @port; gunzip on; gunzip_max_size 8m;
        location / {{ proxy_pass http://{backend}; }} }}""")
    assert len(server.get("/?8").body) == 8 * 2**20
    with pytest.raises(ConnectionError):
        server.get("/?2000")
    server.wait_log("larger than gunzip_max_size")


@pytest.mark.limit("the memory of a zstd stream", megabytes=64)
def test_the_highest_zstd_level_on_a_stream(weir, origin):
    release = threading.Event()

    def pauses(request):
        request.send(b"HTTP/1.1 200 OK\r\nContent-Type: text/html\r\nConnection: close\r\n\r\nfirst")
        assert release.wait(20)
        request.close()

    client = weir(f"""server {{ listen @port; zstd on; zstd_comp_level 22;
        location / {{ proxy_pass http://{origin(pauses)}; }} }}""").connect()
    client.send_request("GET", "/", headers={"Accept-Encoding": "zstd"})
    try:
        frame = client.read_head().read_chunk()
    finally:
        release.set()
    assert zstandard.ZstdDecompressor().decompressobj().decompress(frame) == b"first"
    assert zstandard.get_frame_parameters(frame).window_size == 2**21


# Making a million files takes too long, so the C library is made to list a file as many times as its name says.
ENDLESS_DIRECTORY = """
#include <dirent.h>
#include <dlfcn.h>
#include <stdlib.h>
#include <sys/stat.h>
static __thread struct dirent *entry;
static __thread long left;
int fstatat(int directory, const char *name, struct stat *info, int flags) {
    *info = (struct stat){.st_mode = S_IFREG};
    return left ? 0 : ((__typeof__(&fstatat))dlsym(RTLD_NEXT, "fstatat"))(directory, name, info, flags);
}
struct dirent *readdir(DIR *directory) {
    if (!left) {
        struct dirent *(*real)(DIR *) = dlsym(RTLD_NEXT, "readdir");
        while ((entry = real(directory)) && entry->d_name[0] == '.') {}
        left = entry ? atol(entry->d_name) : 0;
    }
    left -= left > 0;
    return entry;
}
"""


@pytest.mark.no_sanitizer
@pytest.mark.limit("entries in a directory", megabytes=160)
def test_a_huge_directory(weir):
    server = weir.prepare("server { listen @port; autoindex on; location /random/ { alias html/; random_index on; } }",
                          files={"html/few/3": "x", "html/endless/999999999": "x"})
    run(["cc", "-D_GNU_SOURCE", "-shared", "-fPIC", "-o", server.dir / "endless.so", "-xc", "-"],
        input=ENDLESS_DIRECTORY)
    server.wrapper = (*server.wrapper, "env", f"LD_PRELOAD={server.dir}/endless.so")
    server.start()
    assert (server.get("/few/").text.count('href="3"'), server.get("/random/few/").text) == (3, "x")
    assert server.get("/endless/").status == 500
    server.wait_log("opendir.*endless.*too long")


@pytest.mark.limit("JSONP callback name")
def test_a_long_callback(weir):
    server = weir("server { listen @port; autoindex on; autoindex_format jsonp; }", files={"html/": ""})
    assert [server.get("/?callback=" + "f" * size).status for size in (128, 129)] == [200, 400]


@pytest.mark.limit("host in `Referer`")
def test_a_long_referring_host(weir):
    server = weir("server { listen @port; valid_referers *.test; return 200 $invalid_referer; }")
    assert [server.get("/", {"Referer": f"http://{'a' * (size - 5)}.test/"}).text for size in (256, 257)] == ["", "1"]
