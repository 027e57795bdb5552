"""Waiting for a condition instead of for a time."""

import time
from typing import Callable, Optional, TypeVar

T = TypeVar("T")

# Long enough for a sanitizer build on a busy machine. Only a failing test waits it out.
TIMEOUT = 20.0


def wait_until(condition: Callable[[], Optional[T]], what: str = "a condition", timeout: float = TIMEOUT) -> T:
    """Calls `condition` until it gives a true value, and returns that value."""
    __tracebackhide__ = True
    deadline = time.monotonic() + timeout
    pause = 0.002
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"waited {timeout:g} s for {what}")
        time.sleep(pause)
        pause = min(pause * 1.5, 0.05)
    return value
