"""Replays each fuzz target's corpus, which holds its seeds and every input that once broke weir."""
import pytest
from harness import ROOT, WEIR, run
from harness.binary import built_modules, known_modules


@pytest.mark.parametrize("target", sorted(source.stem for source in (ROOT / "t/fuzz").glob("*.c")))
def test_corpus(target):
    program = WEIR.parent / "t/fuzz" / target
    if not program.exists():
        pytest.skip("not built; run make unit")
    if built_modules() < known_modules():
        pytest.skip("the targets need every module")
    inputs = sorted((ROOT / "t/fuzz/corpus" / target).iterdir())
    assert f"replayed {len(inputs)}" in run([program, *inputs], timeout=120).stdout
