"""A weir whose clock stands still until the test moves it, so that long or racy timeouts need no waiting."""

import glob
import time

import pytest

from .binary import sanitized


class StoppedClock:
    """Takes a server that is prepared, and starts it under libfaketime with these `main` directives."""

    def __init__(self, server, main=""):
        if sanitized():
            pytest.skip("a sanitizer's runtime must be loaded before libfaketime")
        self.server, self.now = server, int(time.time())
        self._write()
        library, = glob.glob("/usr/lib/*/faketime/libfaketimeMT.so.1")
        settings = {"FAKETIME_TIMESTAMP_FILE": server.dir / "clock", "FAKETIME_NO_CACHE": 1, "FAKETIME_FMT": "%s",
                    "FAKETIME_DONT_FAKE_MONOTONIC": 0}
        server.wrapper = (*server.wrapper, "env", f"LD_PRELOAD={library}",
                          *(f"{name}={value}" for name, value in settings.items()))
        server.configure(main=main + "".join(f" env {name};" for name in settings))
        server.start()

    def _write(self):
        self.server.write("clock.new", f"{self.now:.3f}").rename(self.server.dir / "clock")

    def advance(self, seconds):
        """A loop that sleeps notices at its next event."""
        self.now += seconds
        self._write()
