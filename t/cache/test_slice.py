"""slice."""
import gzip

import pytest
from harness.cache import FRESH, noise

pytestmark = pytest.mark.modules("http_cache", "http_slice")

BODY = noise(10_500)


def slicing(size):
    return f"slice {size}; proxy_cache_key $uri$slice_range; proxy_set_header Range $slice_range;"


def serves_ranges(body, etag=lambda first: '"a"'):
    def handler(request):
        first, last = map(int, request.headers["Range"].removeprefix("bytes=").split("-"))
        part = body[first:last + 1]
        request.reply(part, 206, {**FRESH, "ETag": etag(first), "Content-Type": "text/html",
                                  "Content-Range": f"bytes {first}-{first + len(part) - 1}/{len(body)}"})
    return handler


def test_only_the_slices_that_are_needed_are_fetched(cached, origin):
    backend = origin(serves_ranges(BODY))
    server = cached(backend, slicing(2000))
    part = server.get("/", {"Range": "bytes=4500-6000"})
    assert (part.status, part.headers["Content-Range"], part.body) == (206, "bytes 4500-6000/10500", BODY[4500:6001])
    assert server.get("/", {"Range": "bytes=-10"}).body == BODY[-10:]
    assert [request.headers["Range"] for request in backend.requests] == [
        "bytes=4000-5999", "bytes=6000-7999", "bytes=0-1999", "bytes=10000-11999"]
    assert server.get("/").body == server.get("/").body == BODY and len(backend.requests) == 6


def test_large_slices_reach_a_slow_client(cached, origin):
    body = noise(2_000_000)
    server = cached(origin(serves_ranges(body)), slicing("100k"))
    assert server.get("/", receive_buffer=4096).body == server.get("/").body == body


@pytest.mark.modules("http_gzip")
def test_a_filter_that_ignores_the_range_gets_the_whole_body_once(cached, origin):
    server = cached(origin(serves_ranges(BODY)), slicing(2000) + "gzip on;")
    response = server.get("/", {"Range": "bytes=4500-", "Accept-Encoding": "gzip"})
    assert (response.status, gzip.decompress(response.body)) == (200, BODY)


def test_slices_of_different_versions_are_not_joined(cached, origin):
    server = cached(origin(serves_ranges(BODY, lambda first: f'"{first}"')), slicing(2000))
    with pytest.raises(ConnectionError):
        server.get("/")
    server.wait_log("etag mismatch in slice response")
