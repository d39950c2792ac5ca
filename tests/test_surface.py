"""What is public is kept for good, so nothing leaves it, and nothing joins it unnoticed."""

from harness import ROOT
from scripts.surface import surface

PINNED = set((ROOT / "tests/surface.txt").read_text().splitlines())


def test_all_that_was_pinned_is_there_and_nothing_else():
    now = set(surface())
    assert PINNED - now == set(), "programs rely on these"
    assert now - PINNED == set(), "if users need these, pin them: see scripts/surface.py"
