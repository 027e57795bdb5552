"""Runs the cmocka program that `make unit` builds from each C file here."""

import pytest

from harness import ROOT, WEIR, run


def programs():
    for source in sorted((ROOT / "t/unit").glob("*.c")):
        yield pytest.param(source.stem, marks=[pytest.mark.threads] if "pthread_create" in source.read_text() else [])


@pytest.mark.parametrize("name", programs())
def test_unit(name):
    program = WEIR.parent / "t/unit" / name
    if not program.exists():
        pytest.skip("not built; run make unit")
    run([program], env={"UBSAN_OPTIONS": "halt_on_error=1:print_stacktrace=1"}, cwd=ROOT, timeout=120)
