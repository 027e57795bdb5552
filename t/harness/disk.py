"""A disk that a test can fill: a small tmpfs in a mount namespace of its own."""

import errno
from pathlib import Path

import pytest

from .process import run


class SmallDisk:
    """A weir that is started with `wrapper=disk.wrapper` finds it at `path`; the test finds it at `outside`."""

    def __init__(self, daemon, size):
        if not run(["unshare", "--mount", "true"], check=False).ok:
            pytest.skip("no mount namespaces")
        script = f"mount -t tmpfs -o size={size} none disk && touch mounted && exec cat"
        holder = daemon(["unshare", "--mount", "sh", "-c", script], files={"disk/": ""}, ready="mounted")
        self.path = holder.dir / "disk"
        self.outside = Path(f"/proc/{holder.process.pid}/root{self.path}")
        self.wrapper = ("nsenter", "--mount", f"--target={holder.process.pid}")

    def fill(self):
        """Takes all the room that there is now."""
        with open(self.outside / "filler", "ab", buffering=0) as filler, pytest.raises(OSError) as failure:
            while True:
                filler.write(bytes(1 << 20))
        assert failure.value.errno == errno.ENOSPC

    def free(self):
        (self.outside / "filler").unlink()
