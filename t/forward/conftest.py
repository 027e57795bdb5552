"""Fixtures for the tests of forward proxying, scripts, routes and translation."""

import pytest
from harness import WEIR, replies, run


@pytest.fixture
def named(origin):
    """`named("a", "b")` starts origins that answer with their names."""
    return lambda *names: [origin(replies(name)) for name in names]


@pytest.fixture
def translate(scratch):
    """Runs --from-nghttpx on this text, in the scratch directory."""
    def translated(text, **files):
        scratch.write_all(files)
        return run([WEIR, "--from-nghttpx", scratch.write("nghttpx.conf", text)], check=False, cwd=scratch.dir)
    return translated
