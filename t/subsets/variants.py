"""One build directory, turned from one set of modules to the next by compiling only what they change."""

import functools
import os
import re
import shlex
import subprocess
from pathlib import Path


@functools.cache
def optional_modules() -> dict[str, list[str]]:
    """Each one's source patterns, from auto/modules."""
    lines = Path("auto/modules").read_text().replace("\\\n", "").splitlines()
    return {words[1]: words[4:] for words in (shlex.split(line) for line in lines if line.startswith("optional"))}


@functools.cache
def macros_in(path: str) -> frozenset[str]:
    code = re.sub(r"/\*.*?\*/", "", Path(path).read_text(), flags=re.DOTALL)
    return frozenset(name.lower() for name in re.findall(r"\bWEIR_HAVE_(\w+)", code))


class Builder:
    def __init__(self, directory: Path) -> None:
        """Brings the full build up to date."""
        self.directory = directory
        self.binary = directory / "weir"
        self._configure()
        if not self._make("all"):
            raise SystemExit("the full build fails")
        self._never_built = self._absent()

    def _configure(self, *options: str) -> None:
        subprocess.run(["./configure", f"--builddir={self.directory}", "--with-werror", "--with-cc-opt=-O0 -g0",
                        *options], stdout=subprocess.DEVNULL, check=True)

    def _make(self, *arguments: str) -> bool:
        environment = {**os.environ, "BUILD": str(self.directory), "MAKEFLAGS": ""}
        return subprocess.run(["auto/build", "-s", *arguments], env=environment).returncode == 0

    def _absent(self) -> set[str]:
        config = (self.directory / "config.h").read_text()
        return {name.lower() for name in re.findall(r"WEIR_HAVE_(\w+) 0", config)}

    def _objects_that_test(self, modules: set[str]) -> list[Path]:
        """Those whose source, or a header of it, has the WEIR_HAVE_ macro of one of these modules."""
        def inputs(rules: Path) -> list[str]:
            return [word for word in rules.read_text().split() if word.startswith(("src/", "t/"))]

        return [rules.with_suffix(".o") for rules in self.directory.rglob("*.d")
                if any(macros_in(path) & modules for path in inputs(rules) if os.path.exists(path))]

    def build_without(self, module: str, targets: list[str]) -> bool:
        before = self._absent()
        self._configure(f"--without-{module}_module")
        for stale in self._objects_that_test(before ^ self._absent()):
            stale.unlink(missing_ok=True)
        return self._make(f"--assume-old={self.directory}/config.h", *targets)

    def dropped(self) -> set[str]:
        """The module, and those that need it."""
        return self._absent() - self._never_built

    def altered_sources(self) -> list[Path]:
        """The files, from src/, that this build compiles otherwise than the full one."""
        top = self.directory / "src"
        return [path.relative_to(top).with_suffix(".c") for path in self._objects_that_test(self.dropped())
                if path.is_relative_to(top) and path.exists()]
