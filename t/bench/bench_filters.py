"""The cost of compression and of access logs."""

import random

from kit import Bench, H2load

ACCEPTS_GZIP = ("--h1", "-HAccept-Encoding: gzip")


def page(size: int) -> bytes:
    """Markup that compresses about as well as real pages do."""
    dice = random.Random(1)
    words = ["".join(dice.choices("etaoinshrdlu", k=dice.randint(2, 9))) for _ in range(500)]
    rows = (f'<li><a href="/items/{dice.randrange(9999)}">{" ".join(dice.choices(words, k=8))}</a></li>\n'
            for _ in range(size // 50))
    return "".join(rows).encode()[:size]


def race_gzip(bench: Bench, size: int) -> None:
    servers = bench.both("open_file_cache max=10; gzip on; server { listen @port; root @dir; }",
                         files={"page.html": page(size)})
    # In batches, or a round would end on half-compressed pages that count for nothing.
    batch = 64 * 1024 * 1024 // size
    bench.race(servers, H2load("/page.html", connections=16, flags=ACCEPTS_GZIP, size=size // 10, batch=batch))


def bench_gzip(bench: Bench) -> None:
    """A 32 KB page at gzip level 1, which weir compresses in one call."""
    race_gzip(bench, 32 * 1024)


def bench_gzip_stream(bench: Bench) -> None:
    """A 2 MB page at gzip level 1, which weir compresses as a stream."""
    race_gzip(bench, 2048 * 1024)


def bench_access_log(bench: Bench) -> None:
    """Short responses, each with an unbuffered line in the combined format."""
    bench.race(bench.both("server { listen @port; access_log /dev/null; return 200 ok; }"), H2load("/", size=2))
