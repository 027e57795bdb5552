"""The limits of the cache that test_files.py does not reach."""
import pytest

from harness.cache import FRESH, counts, seen
from harness.flood import Flood

pytestmark = [pytest.mark.modules("http_cache")]

PURGING = "proxy_cache_purge $purge; proxy_cache_purge_tags $http_x_tags;"


@pytest.mark.limit("a response shared by waiters when the disk has failed")
def test_without_a_disk_the_slowest_waiter_keeps_the_backend_waiting(cached, origin):
    flood = Flood("Cache-Control: max-age=3600\r\n")
    backend = origin(flood)
    server = cached(backend, "proxy_cache_lock on; proxy_temp_path @dir/gone; proxy_socket_rcvbuf 1m;")
    (server.dir / "gone").rmdir()
    clients = [server.connect(receive_buffer=65536).send_request("GET", "/") for _ in range(2)]
    for client in clients:
        client.read_head()
    flood.start()
    assert flood.wait_for_stall() < 32 << 20
    server.wait_log('writing in ".*gone" failed')
    clients.pop().reset()
    flood.check(clients[0], 40)
    assert len(backend.requests) == 1


@pytest.mark.any_engine
@pytest.mark.limit("prefix and tag purges not yet applied")
def test_purges_are_refused_while_too_many_wait(cached, origin):
    def purge(tags):
        return server.request("PURGE", "/", headers={"X-Tags": " ".join(map(str, tags))}).status

    server = cached(origin(counts()), PURGING, "purger_files=1 purger_sleep=1h", "large_client_header_buffers 2 1m;")
    server.get("/a")
    assert [purge(range(99_999)), purge(["last"]), purge(["beyond"])] == [204, 204, 503]
    assert server.request("PURGE", "/*").status == 503
    assert server.request("PURGE", "/a").status == 204 and seen(server.get("/a")) == ("MISS", "2")


@pytest.mark.any_engine
@pytest.mark.limit("a purged prefix")
def test_a_long_prefix_purges_more(cached, origin):
    server, start = cached(origin(counts()), PURGING), "/" + "a" * 1022
    paths = [start + rest for rest in ("aa", "ab", "ba")]
    for path in paths:
        server.get(path)
    assert server.request("PURGE", start + "aa*").status == 204
    assert [server.get(path).headers["X-Cache"] for path in paths] == ["MISS", "MISS", "HIT"]


@pytest.mark.any_engine
@pytest.mark.modules("http_slice", "http_mirror")
@pytest.mark.limit("slices of one response", megabytes=256)
def test_slices_count_as_subrequests(cached, origin):
    """Mirrors, which cost far less than slices, take all but three of the subrequests."""
    def serves_a_byte(request):
        first = int(request.headers["Range"].removeprefix("bytes=").partition("-")[0])
        request.reply(str(first), 206, {**FRESH, "Content-Range": f"bytes {first}-{first}/10"})

    backend = origin(serves_a_byte)
    server = cached(backend, "slice 1; proxy_cache_key $slice_range; proxy_set_header Range $slice_range;"
                    + "mirror /mirror;" * 65_532, server="location /mirror { return 204; }",
                    events="worker_connections 65536;")
    with pytest.raises(ConnectionError):
        server.get("/")
    assert len(backend.requests) == 1 + 3
    server.wait_log("subrequests cycle")
