"""Purging by key, prefix and tag."""
import pytest
from harness import in_turn, wait_until
from harness.cache import FRESH, Gate, ask, counts, file_of, seen, stored_files, wait_files

pytestmark = [pytest.mark.modules("http_cache"), pytest.mark.any_engine]

PURGING = """proxy_cache_purge $purge; proxy_cache_lock on;
             proxy_cache_tags $upstream_http_surrogate_key; proxy_cache_purge_tags $http_x_tags;"""
TAGS = {"/a/1": "red round", "/a/2": "green", "/b/1": "reddish,round"}


def tagged():
    return counts(lambda request: {**FRESH, "Surrogate-Key": TAGS[request.path]})


def statuses(server):
    return [server.get(path).headers["X-Cache"] for path in TAGS]


@pytest.mark.parametrize("crashes", [False, True])
@pytest.mark.parametrize("path, tags, expected", [
    ("/a/1", None, "MISS HIT HIT"),
    ("/a/*", None, "MISS MISS HIT"),
    ("/", "red", "MISS HIT HIT"),
    ("/", "blue green, reddish", "HIT MISS MISS"),
])
def test_a_purge_removes_what_it_names_once(cached, origin, path, tags, expected, crashes):
    server = cached(origin(tagged()), PURGING)
    assert statuses(server) + statuses(server) == ["MISS"] * 3 + ["HIT"] * 3
    assert server.request("PURGE", path, headers={"X-Tags": tags}).status == 204
    if crashes:
        server.kill()
        server.start()
    assert statuses(server) == expected.split()
    server.restart()
    assert statuses(server) == ["HIT"] * 3


def test_a_key_takes_its_variants_with_it(cached, origin):
    server = cached(origin(counts({**FRESH, "Vary": "X-A"})), PURGING)
    assert [server.get("/", {"X-A": value}).text for value in "abcabc"] == list("123123")
    assert server.request("PURGE", "/").status == 204
    assert stored_files(server) == []
    assert [server.get("/", {"X-A": value}).text for value in "cba"] == list("456")


@pytest.mark.parametrize("cut", [None, 1])
@pytest.mark.parametrize("path, tags", [("/a", None), ("/*", None), ("/", "red")])
def test_a_purge_beats_a_fill_in_progress(cached, origin, path, tags, cut):
    gate = Gate.within(b"old", cut, "Cache-Control: max-age=60\r\nSurrogate-Key: red\r\n")
    backend = origin(in_turn(gate, counts()))
    server = cached(backend, PURGING)
    first = ask(server, "/a")
    backend.wait_requests(1)
    server.request("PURGE", path, headers={"X-Tags": tags})
    assert seen(server.get("/a")) == ("MISS", "1")
    gate.open()
    assert first.response().text == "old"
    assert seen(server.get("/a")) == ("HIT", "1")


def test_the_purger_removes_the_files_and_then_the_rule(cached, origin):
    server = cached(origin(tagged()), PURGING, "purger=on purger_files=1 purger_sleep=1ms")
    statuses(server)
    file_of(server, "/a/2").unlink()
    server.request("PURGE", "/a/*")
    wait_files(server, 1)
    wait_until(lambda: b"/a/" not in (server.dir / "cache/.purges").read_bytes(), "the rule to go")
    assert statuses(server) == ["MISS", "MISS", "HIT"]


def test_a_damaged_journal_purges_everything(cached, origin):
    server = cached(origin(tagged()), PURGING)
    statuses(server)
    server.request("PURGE", "/a/*")
    server.stop()
    journal = server.dir / "cache/.purges"
    journal.write_bytes(journal.read_bytes()[:-1] + b"!")
    server.start()
    assert statuses(server) + statuses(server) == ["MISS"] * 3 + ["HIT"] * 3


def test_the_form_with_a_zone_and_a_key(cached, origin):
    server = cached(origin(counts()), server="location ~ ^/purge(/.*) { proxy_cache_purge main $1; }")
    assert server.get("/purge/%3Cb%3E").status == 404
    server.get("/%3Cb%3E")
    purged = server.get("/purge/%3Cb%3E")
    assert purged.status == 200 and "/&lt;b&gt;" in purged.text
    assert seen(server.get("/%3Cb%3E")) == ("MISS", "2")
