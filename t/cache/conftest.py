import pytest
from harness.cache import cache_conf


@pytest.fixture
def cached(weir):
    """Starts a server that caches one backend; see cache_conf."""
    return lambda backend, location="", path="", server="", **options: weir(
        cache_conf(backend, location, path, server), **options)
