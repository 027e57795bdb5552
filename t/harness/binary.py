"""The binary under test and what it can do on this machine."""

import ctypes
import functools
import os
import re
import subprocess
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
WEIR = Path(os.environ.get("WEIR") or ROOT / "objs/weir").resolve()

SYS_IO_URING_SETUP = 425
IO_URING_PARAMS_SIZE = 120


@functools.cache
def built_modules() -> frozenset[str]:
    report = subprocess.run([WEIR, "-V"], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, check=True)
    line = re.search(r"^modules:(.*)$", report.stdout, re.MULTILINE)
    assert line, f"weir -V lists no modules:\n{report.stdout}"
    return frozenset(line[1].split())


@functools.cache
def known_modules() -> frozenset[str]:
    return frozenset(re.findall(r"^(?:required|optional) +(\w+)", (ROOT / "auto/modules").read_text(), re.MULTILINE))


@functools.cache
def sanitized() -> bool:
    image = WEIR.read_bytes()
    return b"__asan_init" in image or b"__tsan_init" in image


@functools.cache
def has_io_uring() -> bool:
    """Whether weir was linked with liburing and the kernel lets this process make a ring."""
    ring = ctypes.CDLL(None).syscall(SYS_IO_URING_SETUP, 2, ctypes.create_string_buffer(IO_URING_PARAMS_SIZE))
    if ring < 0:
        return False
    os.close(ring)
    return b"io_uring_queue_init" in WEIR.read_bytes()
