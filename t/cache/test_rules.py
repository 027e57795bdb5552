"""What is stored and for how long, by nginx's rules."""
import pytest
from harness import closes_after_request, in_turn, replies, sends, wait_until
from harness.cache import EXPIRED, FRESH, LARGE, SMALL, Gate, ask, counts, file_of, noise, seen, stored_files

pytestmark = [pytest.mark.modules("http_cache"), pytest.mark.any_engine]

FUTURE, PAST = "Thu, 31 Dec 2037 23:55:55 GMT", "Thu, 01 Jan 1998 00:00:00 GMT"


def test_the_second_request_is_a_hit_from_the_file_named_by_the_key(cached, origin):
    server = cached(origin(counts({**FRESH, "X-Kept": "yes"})))
    assert seen(server.get("/a")) == ("MISS", "1")
    assert stored_files(server) == [file_of(server, "/a")]
    hit = server.get("/a?ignored")
    assert seen(hit) == ("HIT", "1") and hit.headers["X-Kept"] == "yes"
    assert seen(server.get("/b")) == ("MISS", "2")


def test_response_fields_decide(cached, origin):
    cases = [
        ({}, "MISS"),
        ({"Expires": FUTURE}, "HIT"),
        ({"Expires": PAST}, "MISS"),
        ({"Expires": PAST, **FRESH}, "HIT"),
        ({"Cache-Control": "max-age=0, s-maxage=99999999999999999999"}, "HIT"),
        ({"Cache-Control": "max-age=60, Private"}, "MISS"),
        ({"Cache-Control": 'max-age=60, a="b, no-store'}, "MISS"),
        ({"Cache-Control": "max-age=soon"}, "MISS"),
        ({"Cache-Control": "no-store", "X-Accel-Expires": "60"}, "HIT"),
        ({**FRESH, "X-Accel-Expires": "0"}, "MISS"),
        (EXPIRED, "EXPIRED"),
        ({**FRESH, "Set-Cookie": "a=b"}, "MISS"),
        ({**FRESH, "Vary": "A, *"}, "MISS"),
        ({**FRESH, "X-Accel-Buffering": "no"}, "MISS"),
    ]
    server = cached(origin(counts(lambda request: cases[int(request.path[1:])][0])))
    for number, (fields, status) in enumerate(cases):
        server.get(f"/{number}")
        assert server.get(f"/{number}").headers["X-Cache"] == status, fields


def test_valid_and_ignore_headers(cached, origin):
    backend = origin(lambda request: request.reply("x", int(request.path[1:]), {"Set-Cookie": "a", "Expires": PAST}))
    server = cached(backend, "proxy_ignore_headers Set-Cookie Expires; proxy_cache_valid 302 0; "
                             "proxy_cache_valid 1h; proxy_cache_valid 404 1h;")
    for status, second in [(200, "HIT"), (301, "HIT"), (302, "MISS"), (404, "HIT"), (500, "MISS")]:
        assert [server.get(f"/{status}").headers["X-Cache"] for _ in range(2)] == ["MISS", second]


def test_a_request_waits_for_an_entry_that_is_being_saved(cached, origin):
    server = cached(origin(replies(status=204, headers=EXPIRED)))
    with server.connect() as client:
        for number in range(20):
            client.send(f"GET /{number} HTTP/1.1\r\nHost: a\r\n\r\n" * 2)
            assert [client.response().headers["X-Cache"] for _ in range(2)] == ["MISS", "EXPIRED"]


def test_saving_an_expired_entry_does_not_count_as_updating_it(cached, origin):
    server = cached(origin(replies(status=204, headers=EXPIRED)), "proxy_cache_use_stale updating;")
    assert {server.get("/").headers["X-Cache"] for _ in range(50)} == {"MISS", "EXPIRED"}


def test_an_entry_in_memory_expires(cached, origin):
    server = cached(origin(counts({"Cache-Control": "max-age=1"})))
    server.get("/")
    wait_until(lambda: seen(server.get("/")) == ("EXPIRED", "2"), "the entry to expire")


def test_bypass_no_cache_and_min_uses(cached, origin):
    server = cached(origin(counts()), "proxy_cache_bypass $arg_b; proxy_no_cache $arg_n; proxy_cache_min_uses 2;")
    assert [seen(server.get(path)) for path in ["/", "/", "/", "/?b=1&n=1", "/", "/?b=1", "/"]] == [
        ("MISS", "1"), ("MISS", "2"), ("HIT", "2"), ("BYPASS", "3"), ("HIT", "2"), ("BYPASS", "4"), ("HIT", "4")]


def test_post_is_cached_when_listed_and_its_body_can_be_the_key(cached, origin):
    backend = origin(counts())
    server = cached(backend, "proxy_cache_methods POST; proxy_cache_key $request_body;")
    assert [seen(server.post("/", body)) for body in "aba"] == [("MISS", "1"), ("MISS", "2"), ("HIT", "1")]
    assert seen(server.request("PUT", "/", "a")) == (None, "3")
    assert [request.text for request in backend.requests] == ["a", "b", "a"]


@pytest.mark.parametrize("size", [SMALL, LARGE])
def test_head_conditions_and_ranges_fill_the_whole_entry(cached, origin, size):
    body = noise(size)
    backend = origin(replies(body, headers={**FRESH, "ETag": '"a"', "Accept-Ranges": "bytes"}))
    server = cached(backend, "proxy_cache_lock on;")
    assert server.head("/head").headers["Content-Length"] == str(size)
    assert server.get("/same", {"If-None-Match": '"a"'}).status == 304
    assert server.get("/other", {"If-Match": '"b"'}).status == 412
    assert server.get("/part", {"Range": "bytes=5-9"}).body == body[5:10]
    for path in "/head", "/same", "/other", "/part":
        assert server.get(path).body == body
    assert server.get("/part", {"Range": "bytes=-3"}).body == body[-3:]
    assert [(request.method, "Range" in request.headers) for request in backend.requests] == [("GET", False)] * 4


def test_a_far_range_is_passed_on(cached, origin):
    backend = origin(counts())
    server = cached(backend, "proxy_cache_max_range_offset 10;")
    for first in 10, 9, 10:
        server.get("/", {"Range": f"bytes={first}-"})
    assert [request.headers.get("Range") for request in backend.requests] == ["bytes=10-", None]


def test_each_variant_has_its_own_entry(cached, origin):
    server = cached(origin(counts({**FRESH, "Vary": "Accept-Encoding, X-A"})))
    requests = [{}, {"X-A": "1"}, {"X-A": "2"}, {"Accept-Encoding": "gzip,br"}]
    assert [seen(server.get("/", fields)) for fields in requests] == [("MISS", n) for n in "1234"]
    server.restart()
    requests[3] = {"Accept-Encoding": "gzip, br", "X-B": "1"}
    assert [seen(server.get("/", fields)) for fields in requests * 2] == [("HIT", n) for n in "12341234"]


def test_a_response_that_stops_varying_replaces_its_variants(cached, origin):
    server = cached(origin(in_turn(replies("a", headers={**FRESH, "Vary": "X-A"}), replies("all", headers=FRESH))))
    assert [server.get("/", {"X-A": value}).text for value in "121"] == ["a", "all", "all"]


@pytest.mark.parametrize("size", [SMALL, LARGE])
def test_revalidation_renews_the_entry_on_disk(cached, origin, size):
    body = noise(size)
    backend = origin(in_turn(replies(body, headers={**EXPIRED, "ETag": '"a"', "Last-Modified": PAST}),
                             replies(status=304, headers={"X-Accel-Expires": "3600"})))
    server = cached(backend, "proxy_cache_revalidate on;")
    for status in "MISS", "REVALIDATED", "HIT":
        response = server.get("/")
        assert (response.headers["X-Cache"], response.body) == (status, body)
    asked = backend.requests[1].headers
    assert (asked["If-None-Match"], asked["If-Modified-Since"]) == ('"a"', PAST)
    server.restart()
    assert server.get("/").body == body and len(backend.requests) == 2


def test_stale_is_used_only_for_the_listed_failures(cached, origin):
    backend = origin(replies("old", headers=EXPIRED))
    server = cached(backend, "proxy_cache_use_stale error http_503;")
    server.get("/")
    for backend.handler, expected in [(closes_after_request, ("STALE", "old")), (replies("", 503), ("STALE", "old")),
                                      (replies("bad", 500), ("EXPIRED", "bad"))]:
        assert seen(server.get("/")) == expected


def test_others_get_the_stale_entry_while_one_request_updates_it(cached, origin):
    gate = Gate.within(b"new", None)
    backend = origin(in_turn(replies("old", headers=EXPIRED), gate))
    server = cached(backend, "proxy_cache_use_stale updating;")
    server.get("/")
    updater = ask(server, "/")
    backend.wait_requests(2)
    assert seen(server.get("/")) == ("UPDATING", "old")
    gate.open()
    assert seen(updater.response()) == ("EXPIRED", "new")


def test_background_update(cached, origin):
    gate = Gate.within(b"new", None)
    old = replies("old", headers={**EXPIRED, "Cache-Control": "stale-while-revalidate=2147483647"})
    backend = origin(in_turn(old, gate))
    server = cached(backend, "proxy_cache_background_update on;")
    server.get("/")
    assert seen(server.get("/")) == ("STALE", "old")
    backend.wait_requests(2)
    assert seen(server.get("/")) == ("UPDATING", "old")
    gate.open()
    wait_until(lambda: seen(server.get("/")) == ("HIT", "new"), "the update")
    assert len(backend.requests) == 2


def test_intercepted_errors_are_cached_and_redirects_are_not(cached, origin):
    backend = origin(lambda request: request.reply("", 404, FRESH) if request.path == "/gone"
                     else request.reply("", 200, {**FRESH, "X-Accel-Redirect": "/page"}))
    server = cached(backend, "proxy_intercept_errors on; error_page 404 /page;",
                    server="location = /page { root @dir; }", files={"page": "page"})
    assert [seen(server.get(path)) for path in ["/gone", "/gone", "/moved", "/moved"]] == [
        ("MISS", "page"), ("HIT", "page"), ("MISS", "page"), ("MISS", "page")]


def test_a_failure_to_connect_is_cached_until_purged(cached, origin):
    backend = origin.down()
    server = cached(backend, "proxy_cache_valid 502 1h; proxy_cache_purge $purge;")
    assert server.get("/").status == 502
    backend.start()
    assert (server.get("/").status, backend.requests) == (502, [])
    server.request("PURGE", "/*")
    assert server.get("/").status == 200


@pytest.mark.modules("upstream_sticky")
def test_the_sticky_cookie_is_not_stored(weir, origin):
    server = weir(f"""
        proxy_cache_path cache keys_zone=main:1m;
        upstream app {{ server {origin(counts())}; sticky cookie peer; }}
        server {{ listen @port; location / {{ proxy_pass http://app; proxy_cache main; }} }}""")
    first, second = server.get("/"), server.get("/")
    assert "Set-Cookie" in first.headers and "Set-Cookie" not in second.headers and second.text == "1"


@pytest.mark.parametrize("framing", ["Content-Length: 9\r\n\r\nhalf",
                                     "Transfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n"])
def test_an_unfinished_response_is_not_stored(cached, origin, framing):
    server = cached(origin(in_turn(sends("HTTP/1.1 200 OK\r\nX-Accel-Expires: 60\r\n" + framing), counts())))
    with pytest.raises(ConnectionError):
        server.get("/")
    assert seen(server.get("/")) == ("MISS", "1")


@pytest.mark.parametrize("http, message", [
    ("proxy_cache_path c levels=1;", 'must have "keys_zone"'),
    ("proxy_cache_path c keys_zone=a:1m levels=1:3;", 'invalid "levels"'),
    ("proxy_cache_path c keys_zone=a:1m max_size=big;", "invalid max_size"),
    ("proxy_cache_path c keys_zone=a:1m; proxy_cache_path c/ keys_zone=b:1m;", "the same path"),
    ("proxy_cache nowhere;", 'zone "nowhere" is unknown'),
    ("proxy_cache_valid 700 1h;", "invalid status"),
    ("proxy_cache_purge PURGE from 127.0.0.1;", "would make every request a purge"),
])
def test_mistakes_are_refused(weir, http, message):
    assert message in weir.refuses(http)


@pytest.mark.modules("http_forward_proxy")
def test_a_304_that_the_cache_did_not_ask_for_is_passed_on(weir, origin):
    stale = replies("old", headers={"Cache-Control": "max-age=0, stale-if-error=99"})
    backend = origin(in_turn(replies("", 304), stale, replies("", 304)))
    server = weir("""proxy_cache_path cache keys_zone=main:1m;
                     server { listen @port; forward_proxy on; proxy_cache main; proxy_cache_rfc9111 on; }""")
    assert [server.get(f"http://{backend}/", {"TE": "trailers"}).status for _ in range(3)] == [304, 200, 304]


@pytest.mark.modules("http_route_pass", "ssl")
def test_a_route_chosen_by_server_name_cannot_answer_for_another(weir, origin, certs):
    one, two = (origin(replies(name, headers=FRESH)) for name in ("one", "two"))
    server = weir(f"""
        proxy_cache_path cache keys_zone=main:1m;
        routes main {{ backend "127.0.0.1,{one.port}"; backend "127.0.0.1,{two.port};two.test"; }}
        server {{
            listen @port ssl;
            {certs(names=["one.test", "two.test"])}
            add_header X-Cache $upstream_cache_status;
            location / {{ route_pass main match_sni; proxy_cache main; }}
        }}""")
    answers = [seen(server.get("/", {"Host": "two.test"}, tls=certs.client(), sni=name))
               for name in ["one.test", "two.test"] * 2]
    assert answers == [("MISS", "one"), ("MISS", "two"), ("HIT", "one"), ("HIT", "two")]
