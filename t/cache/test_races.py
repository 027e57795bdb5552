"""Fills, purges, revalidations, evictions and reloads at once, on several loops."""
import itertools
import random
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness.cache import EXPIRED, FRESH, ask

pytestmark = [pytest.mark.modules("http_cache"), pytest.mark.threads]

SIZES = [0, 500, 60_000, 150_000]


def body_of(key, variant, version):
    return f"{key} {variant} {version} ".encode().ljust(SIZES[key % len(SIZES)], b"%d" % (version % 10))


def test_nothing_wrong_or_purged_is_served(cached, origin):
    versions, purged = [0] * 8, [0] * 8

    def answer(request):
        key = int(request.path[1:])
        version = versions[key]
        headers = {**random.choice([FRESH, FRESH, EXPIRED]), "ETag": f'"{version}"', "Vary": "X-A", "Tag": f"t{key}"}
        if request.headers.get("If-None-Match") == headers["ETag"]:
            request.reply(status=304, headers=headers)
        else:
            request.reply(body_of(key, request.headers["X-A"], version), headers=headers, chunked=key % 3 == 0)

    def read(seed):
        choose = random.Random(seed)
        with server.connect() as client:
            for _ in range(120):
                key, variant = choose.randrange(8), choose.choice("ab")
                if choose.random() < 0.1:
                    ask(server, f"/{key}", {"X-A": variant}).reset()
                least = purged[key]
                body = client.get(f"/{key}", {"X-A": variant}).body
                version = int(body.split()[2])
                assert version >= least and body == body_of(key, variant, version)

    server = cached(origin(answer), """
        proxy_cache_lock on; proxy_cache_revalidate on; proxy_cache_use_stale updating;
        proxy_cache_background_update on; proxy_cache_purge $purge;
        proxy_cache_tags $upstream_http_tag; proxy_cache_purge_tags $arg_tag;""",
                    "memory=100k max_size=600k purger=on purger_sleep=1ms", main="worker_processes 3;")
    with ThreadPoolExecutor(4) as pool:
        readers = [pool.submit(read, seed) for seed in range(4)]
        for turn in itertools.takewhile(lambda _: not all(reader.done() for reader in readers), range(60)):
            key = turn % 8
            versions[key] += 1
            assert server.request("PURGE", [f"/{key}", f"/{key}*", f"/?tag=t{key}"][turn % 3]).status == 204
            purged[key] = versions[key]
            if turn == 10:
                server.reload()
        for reader in readers:
            reader.result()
