"""proxy_cache_rfc9111."""
import time
from email.utils import formatdate

import pytest
from harness import closes_after_request, in_turn, replies
from harness.cache import FRESH, counts, seen

pytestmark = [pytest.mark.modules("http_cache"), pytest.mark.any_engine]

STANDARD = "proxy_cache_rfc9111 on;"
OLD = "Thu, 01 Jan 1998 00:00:00 GMT"


def test_freshness(cached, origin):
    cases = [
        ({**FRESH, "Age": "3000"}, "HIT"),
        ({**FRESH, "Age": "4000, 0"}, "MISS"),
        ({**FRESH, "Date": OLD}, "MISS"),
        ({"Last-Modified": OLD}, "HIT"),
        ({"Last-Modified": OLD, "Expires": "0"}, "EXPIRED"),
        ({"Cache-Control": "no-store", "CDN-Cache-Control": "max-age=60"}, "HIT"),
        ({"Cache-Control": "no-store", "CDN-Cache-Control": "max-age=60, &"}, "MISS"),
        ({**FRESH, "CDN-Cache-Control": "private"}, "MISS"),
        ({"Cache-Control": "max-age=60, no-cache", "ETag": '"a"'}, "EXPIRED"),
        ({**FRESH, "Set-Cookie": "session=1"}, "MISS"),
    ]
    server = cached(origin(counts(lambda request: cases[int(request.path[1:])][0])), STANDARD)
    for number, (fields, status) in enumerate(cases):
        server.get(f"/{number}")
        assert server.get(f"/{number}").headers["X-Cache"] == status, fields


def test_age_date_and_cache_status(cached, origin):
    date = formatdate(time.time() - 5, usegmt=True)
    fields = {**FRESH, "Age": "100", "Date": date, "Cache-Status": "inner; hit", "Connection": "x-hop", "X-Hop": "1"}
    server = cached(origin(counts(fields)), STANDARD)
    assert server.get("/").headers.get_all("Cache-Status") == [
        "inner; hit", "weir; fwd=uri-miss; fwd-status=200; stored"]
    hit = server.get("/").headers
    assert hit["Date"] == date and 100 <= int(hit["Age"]) < 3600 and "X-Hop" not in hit
    assert hit.get_all("Cache-Status")[1].startswith("weir; hit; ttl=3")


def test_a_304_updates_the_stored_fields(cached, origin):
    server = cached(origin(in_turn(
        replies("body", headers={"Cache-Control": "no-cache", "ETag": '"a"', "X-A": "old", "X-B": "kept"}),
        replies(status=304, headers={**FRESH, "X-A": "new", "Content-Length": "99"}))), STANDARD)
    server.get("/")
    for status in "REVALIDATED", "HIT":
        response = server.get("/")
        assert (*seen(response), response.headers["X-A"], response.headers["X-B"]) == (status, "body", "new", "kept")


def test_a_successful_unsafe_method_invalidates(cached, origin):
    count = counts()
    server = cached(origin(lambda request: request.reply("", int(request.text)) if request.body else count(request)),
                    STANDARD)
    server.get("/")
    assert server.post("/", "500").headers["Cache-Status"] == "weir; fwd=method"
    assert seen(server.get("/")) == ("HIT", "1")
    server.post("/", "200")
    assert seen(server.get("/")) == ("MISS", "2")


def test_an_authorized_response_is_stored_only_if_it_says_so(cached, origin):
    server = cached(origin(counts(lambda request: {"Cache-Control": f"max-age=60, {request.path[1:]}"})), STANDARD)
    for path, status in ("/plain", "MISS"), ("/public", "HIT"):
        server.get(path, {"Authorization": "Basic YTpi"})
        assert server.get(path).headers["X-Cache"] == status


def test_request_directives(cached, origin):
    server = cached(origin(counts({**FRESH, "Age": "100"})), STANDARD)
    assert server.get("/", {"Cache-Control": "only-if-cached"}).status == 504
    wishes = ["no-store", "", "only-if-cached", "max-age=1000", "max-age=10", "no-cache", "min-fresh=3550", ""]
    assert [server.get("/", {"Cache-Control": wish or None}).text for wish in wishes] == list("12223455")


@pytest.mark.parametrize("directive, status", [("", 200), (", must-revalidate", 502)])
def test_must_revalidate_forbids_stale_use(cached, origin, directive, status):
    fields = {"Cache-Control": "max-age=1" + directive, "Age": "10", "ETag": '"a"'}
    server = cached(origin(in_turn(counts(fields), closes_after_request)), STANDARD + "proxy_cache_use_stale error;")
    server.get("/")
    assert server.get("/").status == server.get("/", {"Cache-Control": "max-stale"}).status == status


def test_an_entity_tag_overrules_a_date(cached, origin):
    server = cached(origin(counts({**FRESH, "ETag": '"a"', "Last-Modified": OLD})), STANDARD)
    earlier, later = OLD.replace("1998", "1997"), OLD.replace("1998", "1999")
    assert server.get("/", {"If-Modified-Since": later}).status == 304
    assert server.get("/", {"If-Modified-Since": earlier, "If-None-Match": '"a"'}).status == 304
    assert server.get("/", {"If-Modified-Since": later, "If-None-Match": '"b"'}).status == 200
