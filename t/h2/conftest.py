"""Fixtures for the HTTP/2 tests."""

import pytest
from harness import http2


@pytest.fixture
def site(weir):
    """Starts weir with one cleartext HTTP/2 server; `server.client()` connects to it."""
    def start(inside, outside="", **options):
        server = weir(f"{outside} server {{ listen @port; http2 on; root @dir; {inside} }}", **options)
        server.client = lambda *settings, **more: http2.Client(server.connect(), *settings, **more)
        return server
    return start


@pytest.fixture
def h2_backend(origin):
    made = []

    def start(**options):
        made.append(http2.Backend(origin, **options))
        return made[-1]
    yield start
    for backend in made:
        backend.over.set()
