"""Every row of docs/limits.md has a test that reaches it."""

import ast
import re

from harness import ROOT


def documented():
    cells = re.findall(r"^\| (.+?) \|", (ROOT / "docs/limits.md").read_text(), re.MULTILINE)
    return [cell for cell in cells if cell not in ("what", "---")]


def marked():
    for path in ROOT.glob("t/*/test_*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Call) and ast.unparse(node.func) == "pytest.mark.limit":
                yield from map(ast.literal_eval, node.args)


def rows_named(name, rows):
    return [row for row in rows if row == name] or [row for row in rows if row.startswith(name)]


def test_each_marker_names_one_limit():
    rows = documented()
    assert [name for name in marked() if len(rows_named(name, rows)) != 1] == []


def test_each_limit_has_a_test():
    rows = documented()
    tested = {row for name in marked() for row in rows_named(name, rows)}
    assert [row for row in rows if row not in tested] == []
