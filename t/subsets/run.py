"""Builds weir without each optional module in turn, and runs the tests that its absence can affect."""

import argparse
import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from affected import affected_tests
from variants import Builder, optional_modules

TOP = Path("objs/subsets")


def test(module: str, binary: Path, arguments: list[str], jobs: dict[str, str]) -> bool:
    done = subprocess.run(["auto/test", "--engine=alternate", "-q", "-rfE", "-p", "no:cacheprovider", *arguments],
                          env={**os.environ, **jobs, "WEIR": str(binary)}, text=True, errors="replace",
                          stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    log = TOP / f"{module}.log"
    log.write_text(done.stdout)
    lines = [line for line in done.stdout.splitlines() if re.match("(FAILED|ERROR) ", line)]
    print("\n  ".join([f"without {module}: {done.stdout.strip().splitlines()[-1]}", *lines,
                       *([f"see {log}"] if done.returncode else [])]), flush=True)
    return done.returncode == 0


def test_copy(module: str, binary: Path, tests: list[str]) -> bool:
    """The copy is kept if a test fails."""
    passed = test(module, binary, tests, {"JOBS": "0"})
    if passed:
        shutil.rmtree(binary.parent)
    return passed


def main() -> int:
    parser = argparse.ArgumentParser(prog="auto/subsets", description=__doc__)
    parser.add_argument("modules", nargs="*", metavar="MODULE", help="the modules to drop; by default, each one")
    parser.add_argument("--whole", action="store_true", help="run the whole suite on each build")
    options = parser.parse_args()
    if unknown := set(options.modules) - set(optional_modules()):
        parser.error(f"not an optional module: {' '.join(sorted(unknown))}")

    builder = Builder(TOP / "build")
    passed, pending = {}, {}
    seen: list[set[str]] = []
    # Tests mostly wait, so those of several builds run while the next is made.
    with ThreadPoolExecutor(2 * len(os.sched_getaffinity(0))) as pool:
        for module in options.modules or optional_modules():
            if not builder.build_without(module, ["all", "unit"] if options.whole else ["all"]):
                print(f"without {module}: the build fails", flush=True)
                passed[module] = False
            elif builder.dropped() in seen:
                print(f"without {module}: the same as an earlier build", flush=True)
            elif options.whole:
                passed[module] = test(module, builder.binary, [], {})
            else:
                copy = TOP / f"without-{module}/weir"
                copy.parent.mkdir(exist_ok=True)
                shutil.copy(builder.binary, copy)
                tests = affected_tests(builder.dropped(), builder.altered_sources())
                pending[module] = pool.submit(test_copy, module, copy, tests)
            seen.append(builder.dropped())
    passed.update({module: future.result() for module, future in pending.items()})
    failed = [module for module in passed if not passed[module]]
    print(f"failed without: {' '.join(failed)}" if failed else f"{len(passed)} builds passed")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
