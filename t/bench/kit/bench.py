"""One benchmark's servers, and the comparison of their figures."""

import statistics
import time
from pathlib import Path
from typing import Any, Callable, Mapping, Optional, Sequence, TypeVar

from harness.certs import Certificates
from harness.process import Command
from harness.workspace import Files

from .program import LOAD_CPU, NginxLike, Program

P = TypeVar("P", bound=Program)

# Works a server for about this many seconds, and returns how many units of work it did.
Load = Callable[[Program, float], float]


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 or value == int(value) else f"{value:.3g}"


class Bench:
    def __init__(self, binary: Path, engine: Optional[str], rounds: int, seconds: float, quick: bool) -> None:
        self.binary, self.engine = binary, engine
        self.rounds, self.seconds, self.quick = rounds, seconds, quick
        self.certs = Certificates()
        self._programs: list[Program] = []

    def size(self, full: int) -> int:
        """`full`, or a tenth of it in a quick run."""
        return max(1, full // 10) if self.quick else full

    def start(self, program: P) -> P:
        self._programs.append(program)
        program.start()
        return program

    def weir(self, http: Optional[str] = None, name: str = "weir", events: str = "", **options: Any) -> NginxLike:
        use = f"use {self.engine};" if self.engine else ""
        return self.start(NginxLike(name, self.binary, http, events=use + events, **options))

    def nginx(self, http: Optional[str] = None, name: str = "nginx", **options: Any) -> NginxLike:
        return self.start(NginxLike(name, Path("nginx"), http, **options))

    def both(self, http: Optional[str] = None, **options: Any) -> list[NginxLike]:
        return [self.weir(http, **options), self.nginx(http, **options)]

    def program(self, name: str, command: Command, **options: Any) -> Program:
        return self.start(Program(name, command, **options))

    def origin(self, files: Files) -> NginxLike:
        """A backend on the load generator's core, serving these files."""
        return self.nginx("sendfile on; open_file_cache max=100; server { listen @port backlog=4096; root @dir; }",
                          name="origin", files=files, cpus=str(LOAD_CPU))

    def interleave(self, servers: Sequence[P], measure: Callable[[P], float]) -> dict[str, list[float]]:
        """Measures each server once a round, in an order that rotates, so that drift falls on all alike."""
        samples: dict[str, list[float]] = {server.name: [] for server in servers}
        for turn in range(self.rounds):
            for index in range(len(servers)):
                server = servers[(turn + index) % len(servers)]
                samples[server.name].append(measure(server))
        return samples

    def race(self, servers: Sequence[Program], load: Load, unit: str = "requests") -> None:
        """Prints the work that each server does per second of its own CPU time, and per second of wall time."""
        wall_rates: dict[str, list[float]] = {server.name: [] for server in servers}

        def measure(server: Program) -> float:
            cpu, wall = server.cpu_seconds(), time.monotonic()
            work = load(server, self.seconds)
            wall_rates[server.name].append(work / (time.monotonic() - wall))
            return work / (server.cpu_seconds() - cpu)

        for server in servers:
            load(server, min(self.seconds, 0.3))
        self.compare(f"{unit} per CPU-second", self.interleave(servers, measure))
        self.show(f"{unit} per second", {name: statistics.median(rates) for name, rates in wall_rates.items()})

    def compare(self, label: str, samples: Mapping[str, Sequence[float]], lower_is_better: bool = False) -> None:
        """Prints the medians, and the first server's ratio to the best of the others, taken round by round."""
        best = min if lower_is_better else max
        ratios = [row[0] / best(row[1:]) for row in zip(*samples.values()) if row[1:] and best(row[1:])]
        note = f"ratio {statistics.median(ratios):.2f}" if ratios else ""
        if len(ratios) > 1:
            note += f" ({min(ratios):.2f} to {max(ratios):.2f})"
        self.show(label, {name: statistics.median(values) for name, values in samples.items()}, note)

    def show(self, label: str, values: Mapping[str, float], note: str = "") -> None:
        cells = "".join(f"{name} {figure(value)}  ".ljust(20) for name, value in values.items())
        print(f"  {label:<37} {cells}{note}".rstrip(), flush=True)

    def close(self) -> None:
        for program in self._programs:
            program.close()
        self.certs.remove()
