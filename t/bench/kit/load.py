"""Load from h2load."""

import re
import time
from dataclasses import dataclass, field
from typing import Sequence

from harness import run

from .program import LOAD_CPU, Program

TOTALS = re.compile(r"(\d+) started, \d+ done, (\d+) succeeded, (\d+) failed.*\((\d+)\) data", re.DOTALL)


def percentile(values: Sequence[float], percent: float) -> float:
    return sorted(values)[min(len(values) - 1, int(len(values) * percent / 100))]


@dataclass
class Outcome:
    succeeded: int = 0
    failed: int = 0
    body_bytes: int = 0
    latencies: list[float] = field(default_factory=list)  # in seconds; empty unless asked for
    output: str = ""


@dataclass(frozen=True)
class H2load:
    """A load for Bench.race(). With `size`, responses that are shorter void the run.

    A timed h2load never ends once the server has closed a connection. Where that happens, set `batch`:
    h2load is then run for that many requests at a time.
    """

    path: str = "/"
    connections: int = 64
    flags: Sequence[str] = ("--h1",)
    scheme: str = "http"
    size: int = 0
    batch: int = 0

    def drive(self, server: Program, seconds: float, latencies: bool = False) -> Outcome:
        outcome, deadline = Outcome(), time.monotonic() + seconds
        amount = f"-n{self.batch}" if self.batch else f"-D{round(seconds * 1000)}ms"
        while not outcome.output or self.batch and time.monotonic() < deadline:
            log = server.write("h2load.log", "")
            outcome.output = run(["taskset", "-c", LOAD_CPU, "h2load", amount, f"-c{self.connections}", *self.flags,
                                  *([f"--log-file={log}"] if latencies else []),
                                  server.url(self.path, scheme=self.scheme)], timeout=seconds + 30).stdout
            counts = TOTALS.search(outcome.output)
            assert counts, f"h2load printed no totals:\n{outcome.output}"
            started, succeeded, failed, body_bytes = map(int, counts.groups())
            outcome.succeeded += succeeded
            # h2load also counts as failed the requests that a broken connection never got to send.
            outcome.failed += min(failed, max(1, started - succeeded))
            outcome.body_bytes += body_bytes
            outcome.latencies += [int(row.split()[2]) / 1e6 for row in log.read_text().splitlines()]
        return outcome

    def __call__(self, server: Program, seconds: float) -> float:
        outcome = self.drive(server, seconds)
        whole = outcome.body_bytes >= outcome.succeeded * self.size
        assert outcome.succeeded and not outcome.failed and whole, \
            f"{server.name} failed requests:\n{outcome.output}\n{server.output[-2000:]}"
        return outcome.succeeded
