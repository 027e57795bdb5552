"""Which module offers which directive and variable, and so what a build that lacks modules cannot load."""

import functools
import re
from typing import NamedTuple, Optional
from unittest import SkipTest

from .binary import ROOT, built_modules, known_modules


class Offer(NamedTuple):
    name: str  # a directive, "$variable", or "$prefix_NAME"
    modules: frozenset[str]  # all of which it needs


@functools.cache
def offers() -> list[Offer]:
    """The rows of docs/directives.md, which describes the full build."""
    found = []
    for section in (ROOT / "docs/directives.md").read_text().split("\n## ")[1:]:
        module = section.partition("\n")[0]
        legend = re.search(r"^`\*_` stands for (.*)", section, re.MULTILINE)
        for name, rest in re.findall(r"^\| `([$*]?\w+)(.*)", section, re.MULTILINE):
            if legend and name.startswith("*_"):
                only = re.search(r" Only (`\w+_`.*)", rest)
                for prefix in re.findall(r"`(\w+)_`", (only or legend)[1]):
                    found.append(Offer(prefix + name[1:], frozenset({module, "http_" + prefix})))
            else:
                found.append(Offer(name, frozenset({module})))
    return found


def absent_modules() -> frozenset[str]:
    return known_modules() - built_modules()


def require(*modules: str) -> None:
    """Skips the test unless these modules are built."""
    __tracebackhide__ = True
    for module in modules:
        if module not in built_modules():
            assert module in known_modules(), f"auto/modules has no module {module}"
            raise SkipTest(f"{module} is not built")


def absent_owner(name: str) -> Optional[str]:
    """A module that this build lacks, and that offers this directive or $variable."""
    for offer in offers():
        if name == offer.name or offer.name.endswith("_NAME") and name.startswith(offer.name.removesuffix("NAME")):
            if missing := offer.modules & absent_modules():
                return min(missing)
    return None


def skip_if_refused_for_a_module(errors: str) -> None:
    """Skips the test if weir's complaints are of something that only a module it lacks would give it."""
    __tracebackhide__ = True
    if not absent_modules():
        return
    names = re.findall(r'unknown directive "(\w+)"', errors)
    names += re.findall(r'"(\w+)" directive is not allowed here', errors)  # as "return" is, with only stream's
    names += ["$" + name for name in re.findall(r'unknown "(\w+)" variable', errors)]
    for module in (*map(absent_owner, names), *re.findall(r"(?:needs|requires) the (\w+) module", errors)):
        if module and module in absent_modules():
            require(module)
