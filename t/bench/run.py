"""Runs weir's benchmarks: each function named bench_* in the files t/bench/bench_*.py."""

import argparse
import contextlib
import fnmatch
import importlib
import os
import resource
import subprocess
import sys
from pathlib import Path
from typing import Callable

HERE = Path(__file__).resolve().parent
sys.path.append(str(HERE.parent))

from kit import LOAD_CPU, Bench  # noqa: E402


def discover() -> dict[str, Callable[[Bench], None]]:
    """The benchmarks, each named GROUP.NAME after its file and function."""
    found = {}
    for path in sorted(HERE.glob("bench_*.py")):
        for name, function in vars(importlib.import_module(path.stem)).items():
            if name.startswith("bench_") and callable(function):
                found[f"{path.stem.removeprefix('bench_')}.{name.removeprefix('bench_')}"] = function
    return found


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description="Measure weir beside its rivals, on loopback.")
    parser.add_argument("names", nargs="*", metavar="NAME", help="a group, GROUP.NAME, or a pattern; default all")
    parser.add_argument("--weir", type=Path, default=HERE.parents[1] / "objs/weir", help="the binary")
    parser.add_argument("--engine", choices=("epoll", "io_uring"), help="weir's I/O engine; default its own choice")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=2, help="the length of one round")
    parser.add_argument("--quick", action="store_true", help="one short round at small sizes, to see that it runs")
    parser.add_argument("--list", action="store_true", help="list the benchmarks")
    return parser.parse_args()


def main() -> int:
    options = parse_arguments()
    chosen = {name: function for name, function in discover().items()
              if any(fnmatch.fnmatch(name, word) or name.startswith(word + ".") for word in options.names or ["*"])}
    if not chosen:
        sys.exit("no such benchmark; see --list")
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    os.sched_setaffinity(0, {LOAD_CPU})
    rounds, seconds = (1, 0.3) if options.quick else (options.rounds, options.seconds)
    failed = []
    for name, function in chosen.items():
        summary = (function.__doc__ or "").partition("\n")[0]
        print(f"{name}: {summary}", flush=True)
        if options.list:
            continue
        with contextlib.closing(Bench(options.weir.resolve(), options.engine, rounds, seconds, options.quick)) as bench:
            try:
                function(bench)
            except (AssertionError, OSError, subprocess.TimeoutExpired) as error:
                print(f"  void: {error}")
                failed.append(name)
        print()
    if failed:
        print("void:", *failed)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
