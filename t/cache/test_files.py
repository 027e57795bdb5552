"""The files of a cache: damage, crashes, limits, and the released format."""
import ctypes
import os
import shutil
import struct
import time

import pytest
from harness import ROOT, in_turn, replies, wait_until
from harness.cache import (FRESH, LARGE, SMALL, Gate, ask, cache_conf, counts, file_of, noise, seen, stored_files,
                           wait_files)
from harness.disk import SmallDisk

pytestmark = pytest.mark.modules("http_cache")


def flip(data, offset):
    return data[:offset] + bytes([data[offset] ^ 1]) + data[offset:][1:]


DAMAGE = {
    "empty": lambda data: b"",
    "cut": lambda data: data[:-1],
    "longer": lambda data: data + b"\0",
    "version": lambda data: flip(data, 8),
    "length": lambda data: flip(data, 23),
    "body": lambda data: flip(data, len(data) // 2),
    "records": lambda data: flip(data, -1),
    "zeroes": lambda data: bytes(len(data)),
    "foreign": lambda data: b"\5" + bytes(335) + b"\nKEY: /foreign\nHTTP/1.1 200 OK\r\n\r\nforeign",
}


@pytest.mark.parametrize("size", [SMALL, LARGE])
@pytest.mark.parametrize("while_running", [False, True])
def test_a_damaged_file_is_a_miss_and_is_replaced(cached, origin, size, while_running):
    body = noise(size)
    server = cached(origin(replies(body, headers=FRESH)), path="memory=0")
    for name in [*DAMAGE, "colliding", "sound"]:
        server.get(f"/{name}")
    if not while_running:
        server.stop()
    for name, damage in DAMAGE.items():
        path = file_of(server, f"/{name}")
        path.write_bytes(damage(path.read_bytes()))
    file_of(server, "/colliding").write_bytes(file_of(server, "/sound").read_bytes())
    if not while_running:
        server.start()
    for name in [*DAMAGE, "colliding"]:
        for status in "MISS", "HIT":
            response = server.get(f"/{name}")
            assert (name, response.headers["X-Cache"], response.body == body) == (name, status, True)
    assert server.get("/sound").headers["X-Cache"] == "HIT"


def test_a_restart_serves_hits_before_the_loader_is_done(cached, origin):
    server = cached(origin(counts()), path="loader_files=1 loader_sleep=1h")
    paths = [f"/{number}" for number in range(1, 9)]
    for path in paths:
        server.get(path)
    server.restart()
    assert [seen(server.get(path)) for path in paths] == [("HIT", path[1:]) for path in paths]


def stretch(path, length):
    """Gives an entry a sparse body that takes very long to check, under a header that is sound."""
    checksum = ctypes.CDLL("libxxhash.so.0").XXH3_64bits_withSeed
    checksum.argtypes, checksum.restype = [ctypes.c_char_p, ctypes.c_size_t, ctypes.c_uint64], ctypes.c_uint64
    data = path.read_bytes()
    header, records = data[:16] + struct.pack("<QQ", length, 0), data[40 + LARGE:]
    with path.open("wb") as file:
        file.write(header + struct.pack("<Q", checksum(records, len(records), checksum(header, len(header), 0))))
        file.seek(40 + length)
        file.write(records)


@pytest.mark.threads
def test_checking_a_popular_file_leaves_the_pool_to_others(cached, origin):
    server = cached(origin(counts(pad=LARGE)), main="worker_processes 2; thread_pool default threads=2;")
    others = ["/a", "/b", "/c"]
    for path in "/huge", *others:
        server.get(path)
    server.stop()
    stretch(file_of(server, "/huge"), 1 << 40)
    server.start()
    try:
        clients = [ask(server, "/huge") for _ in range(6)]
        assert [server.get(path).headers["X-Cache"] for path in others] == ["HIT"] * 3
        clients.pop().reset()
        assert all(client.silent() for client in clients)
    finally:
        os.truncate(file_of(server, "/huge"), 0)
    assert [len(client.response().body) for client in clients] == [LARGE] * 5


def test_kill_during_fills_leaves_only_whole_entries(cached, origin):
    body = noise(LARGE)
    backend = origin()
    server = cached(backend, path="use_temp_path=off")
    for turn, cut in enumerate([0, SMALL, LARGE - 1]):
        backend.handler = gate = Gate.within(body, cut)
        client = ask(server, f"/{turn}")
        client.read_head()
        client.read(cut)
        server.kill()
        gate.open()
        server.start()
        response = server.get(f"/{turn}")
        assert (response.headers["X-Cache"], response.body) == ("MISS", body)
    assert sorted(path for path in server.dir.glob("cache/**/*") if path.is_file()) == stored_files(server)


def spoil_unnoticed(path):
    """Ruins a file, and leaves it the size and time that it had."""
    before = path.stat()
    path.write_bytes(bytes(before.st_size))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


@pytest.mark.parametrize("memory, status", [("memory=1m", "HIT"), ("memory=0", "MISS")])
def test_a_hit_from_memory_reads_no_file(cached, origin, memory, status):
    server = cached(origin(counts()), path=memory)
    server.get("/")
    server.reload()
    spoil_unnoticed(file_of(server, "/"))
    assert server.get("/").headers["X-Cache"] == status


@pytest.mark.threads
@pytest.mark.parametrize("remove", [lambda path: path.unlink(), lambda path: shutil.rmtree(path.parents[1])],
                         ids=["file", "directory"])
def test_deleting_a_file_purges_its_copy_in_memory(cached, origin, remove):
    server = cached(origin(counts()), main="worker_processes 2;")
    assert [seen(server.get("/")) for _ in range(3)] == [("MISS", "1"), ("HIT", "1"), ("HIT", "1")]
    remove(file_of(server, "/"))
    wait_until(lambda: seen(server.get("/")) == ("MISS", "2"), "a miss")
    assert [seen(server.get("/")) for _ in range(4)] == [("HIT", "2")] * 4
    assert stored_files(server) == [file_of(server, "/")]


@pytest.mark.any_engine
def test_deleting_a_file_from_a_long_quiet_directory_purges_it_too(cached, origin):
    server = cached(origin(counts()))
    assert seen(server.get("/")) == ("MISS", "1")
    folder = wait_until(lambda: stored_files(server), "the entry's file")[0].parent
    wait_until(lambda: seen(server.get("/")) == ("HIT", "1") and time.time() > folder.stat().st_ctime + 5.5, "quiet")
    file_of(server, "/").unlink()
    wait_until(lambda: seen(server.get("/")) == ("MISS", "2"), "a miss")


@pytest.mark.any_engine
@pytest.mark.limit("a cache's memory tier")
def test_the_memory_tier_keeps_to_its_size(cached, origin):
    server = cached(origin(counts(pad=10_000)), path="memory=32k")
    for number in range(10):
        server.get(f"/{number}")
    for path in stored_files(server):
        spoil_unnoticed(path)
    assert 0 < [server.get(f"/{number}?n=1").headers["X-Cache"] for number in range(9, -1, -1)].count("HIT") <= 3


@pytest.mark.any_engine
@pytest.mark.limit("a cache on disk")
def test_max_size_evicts_the_least_recently_used_even_of_an_earlier_run(cached, origin):
    backend = origin(counts(pad=LARGE))
    server = cached(backend)
    for path in "/a", "/b", "/c", "/d":
        server.get(path)
    server.restart()
    server.get("/b")
    server.reload(cache_conf(backend, path="max_size=400k manager_files=1 manager_sleep=1ms"))
    wait_files(server, 1)
    assert stored_files(server) == [file_of(server, "/b")]


@pytest.mark.any_engine
@pytest.mark.parametrize("limit", ["inactive=1s", "min_free=1000000g", "max_size=0 inactive=1y"])
@pytest.mark.limit("a cache on disk")
def test_each_limit_evicts(cached, origin, limit):
    server = cached(origin(counts()), path=limit)
    server.get("/")
    wait_files(server, 0)
    wait_until(lambda: seen(server.get("/")) == ("MISS", "2"), "a miss")


@pytest.mark.limit("a response being cached")
def test_an_endless_body_is_dropped_when_nobody_reads_it(cached, origin):
    def never_ends(request):
        request.send("HTTP/1.1 200 OK\r\nX-Accel-Expires: 60\r\n\r\n")
        for _ in range(200):
            request.send(bytes(LARGE))

    backend = origin(never_ends)
    assert cached(backend, path="max_size=1m").head("/").status == 200
    wait_until(lambda: not backend.open_connections, "weir to hang up")


@pytest.mark.any_engine
@pytest.mark.limit("keys in a cache")
def test_the_index_keeps_to_keys_zone(weir, origin):
    server = weir(cache_conf(origin(counts())).replace("main:1m", "main:8k"))
    with server.connect() as client:
        assert [client.get(f"/{number}").text for number in range(1, 101)] == [str(n) for n in range(1, 101)]
    assert 60 <= len(stored_files(server)) <= 73


@pytest.mark.root
def test_a_directory_that_cannot_be_written_costs_one_log_line(cached, origin):
    bodies = {"/small": noise(SMALL), "/large": noise(10 * LARGE)}
    server = cached(origin(lambda request: request.reply(bodies[request.path], headers=FRESH)),
                    "proxy_cache_lock on;", "use_temp_path=off")
    (server.dir / "cache").chmod(0o500)
    for path in [*bodies] * 2:
        response = server.get(path)
        assert (response.headers["X-Cache"], response.body == bodies[path]) == ("MISS", True)
    assert server.log.count("[crit]") == 1
    (server.dir / "cache").chmod(0o700)
    assert [server.get("/large").headers["X-Cache"] for _ in range(2)] == ["MISS", "HIT"]


@pytest.mark.root
@pytest.mark.threads
def test_a_disk_that_fills_up_midway_still_feeds_every_client(weir, origin, daemon):
    disk = SmallDisk(daemon, "256k")
    body = noise(20 * LARGE)
    gate = Gate.within(body, 100_000)
    conf = cache_conf(origin(in_turn(gate, counts())), "proxy_cache_lock on;", "use_temp_path=off")
    server = weir(conf.replace("path cache", f"path {disk.path}"), main="worker_processes 2;", wrapper=disk.wrapper)
    clients = [ask(server, "/") for _ in range(3)]
    for client in clients:
        client.read_head()
    gate.open()
    clients.pop().reset()
    for offset in range(0, len(body), 50_000):
        assert all(client.read(50_000) == body[offset:offset + 50_000] for client in clients)
    assert seen(server.get("/")) == ("MISS", "1")
    assert server.log.count("No space left") == 1


@pytest.mark.any_engine
def test_files_in_format_1_still_open(weir, origin):
    """t/cache/format1 was written by the first release. Never regenerate it."""
    backend = origin(counts({}))
    server = weir.prepare(cache_conf(backend, "proxy_cache_purge $purge; proxy_cache_purge_tags $http_x_tags;"))
    shutil.copytree(ROOT / "t/cache/format1", server.dir / "cache")
    for folder, _, _ in os.walk(server.dir / "cache"):
        os.chmod(folder, 0o777)
    server.start()
    sample = server.get("/sample", {"Accept-Language": "en"})
    assert (sample.status, sample.reason, *seen(sample)) == (200, "Fine", "HIT", "hello\n")
    assert sample.headers.get_all("X-Twice") == ["1", "2"] and sample.headers["ETag"] == '"v1"'
    assert seen(server.get("/sample", {"Accept-Language": "de"})) == ("HIT", "hallo\n")
    assert seen(server.get("/large")) == ("HIT", "0123456789" * 7000)
    assert seen(server.get("/purged/by-prefix")) == ("MISS", "1")
    assert seen(server.get("/purged-by-tag")) == ("MISS", "2")
    server.request("PURGE", "/", headers={"X-Tags": "greeting"})
    assert seen(server.get("/sample", {"Accept-Language": "en"})) == ("MISS", "3")
