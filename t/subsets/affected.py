"""Chooses the tests that dropping some modules can affect. docs/testing.md gives the rule."""

import ast
import functools
import re
from pathlib import Path
from typing import Iterator

from harness.modules import offers
from variants import optional_modules

# Any build must load a configuration, list its rows, serve a file, proxy a request and reload.
CORE = ["t/conf/test_reference.py::test_the_reference_describes_every_row_and_shared_rows_once",
        "t/build/test_conf.py::test_the_default_configuration_serves_its_page",
        "t/build/test_subset.py"]

# The tests of the sources that no optional module claims. The first match counts.
AREAS = {"http/proxy": "t/proxy", "http": "t/http", "upstream": "t/upstream",
         "main.c": "t/process/test_command_line.py", ".": "t/process"}


@functools.cache
def definitions(path: Path) -> dict[str, ast.stmt]:
    """A Python file's top-level functions, classes and constants."""
    found: dict[str, ast.stmt] = {}
    for node in ast.parse(path.read_text()).body if path.exists() else []:
        if isinstance(node, (ast.FunctionDef, ast.ClassDef)):
            found[node.name] = node
        elif isinstance(node, ast.Assign):
            found.update({target.id: node for target in node.targets if isinstance(target, ast.Name)})
    return found


def strings(name: str, scope: dict[str, ast.stmt], seen: set[str]) -> Iterator[str]:
    """The string literals of a definition, and of the helpers, fixtures and constants that it uses."""
    if name in scope and name not in seen:
        seen.add(name)
        for node in ast.walk(scope[name]):
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                yield node.value
            elif isinstance(node, (ast.Name, ast.arg)):
                yield from strings(node.id if isinstance(node, ast.Name) else node.arg, scope, seen)


@functools.cache
def words_of_tests() -> dict[str, set[str]]:
    """For each test, what may be a directive, a $variable or, in a marker, a module."""
    found = {}
    for path in sorted(Path("t").glob("*/test_*.py")):
        own = definitions(path)
        scope = {**definitions(path.with_name("conftest.py")), **own}
        for name in own:
            if name.startswith("test_"):
                text = ";".join([*strings(name, scope, set()), *strings("pytestmark", scope, set())])
                found[f"{path}::{name}"] = set(re.findall(r"(?:^|(?<=[;{}]))\s*(\w+)", text) +
                                               re.findall(r"\$\w+", text))
    return found


@functools.cache
def reaches_a_limit(test: str) -> bool:
    path, name = test.split("::")
    return "pytest.mark.limit(" in ast.unparse(definitions(Path(path))[name])


def tests_naming(modules: set[str]) -> set[str]:
    """Those with a marker for one of the modules, or with a directive or variable that no other module offers."""
    names = {offer.name for offer in offers() if offer.modules & modules}
    names -= {offer.name for offer in offers() if not offer.modules & modules}
    return {test for test, words in words_of_tests().items() if words & (names | modules)}


def tests_under(path: str) -> set[str]:
    found = {test for test in words_of_tests() if test == path or test.startswith((f"{path}/", f"{path}::"))}
    assert found, f"{path} has no tests"
    return found


def tests_of_source(source: Path) -> set[str]:
    owners = {module for module, patterns in optional_modules().items() for pattern in patterns
              if source.match(pattern) or source.parent == Path(pattern)}
    if owners:
        return tests_naming(owners)
    return tests_under(next(tests for folder, tests in AREAS.items() if source.is_relative_to(folder)))


def affected_tests(dropped: set[str], altered_sources: list[Path]) -> list[str]:
    of_altered = {test for source in altered_sources for test in tests_of_source(source) if not reaches_a_limit(test)}
    return sorted(tests_naming(dropped).union(of_altered, *map(tests_under, CORE)))
