"""What is public is kept for good, so nothing leaves it, and nothing joins it unnoticed."""

import re

from scripts.surface import surface
from tests.support.needs import ROOT, shared

PINNED = set((ROOT / "tests/surface.txt").read_text().splitlines())


def test_all_that_was_pinned_is_there_and_nothing_else():
    now = set(surface())
    assert PINNED - now == set(), "programs rely on these"
    assert now - PINNED == set(), "if users need these, pin them: see scripts/surface.py"


def test_each_command_and_flag_of_the_interface_is_pinned():
    text = (shared("").parent / "interface.md").read_text()
    table = text[text.index("| `demo") : text.index("An offer is a small")]
    rows = [re.split(r"(?<!\\)\|", line)[1] for line in table.strip().splitlines()]
    assert len(rows) > 15
    for usage in (usage for row in rows for usage in re.findall(r"`([a-z][^`]*)`", row)):
        command, _, rest = usage.partition(" ")
        grouped = command in ("account", "program", "trust")
        for path in (
            [f"{command} {n}" for n in rest.split()[0].split("\\|")] if grouped else [command]
        ):
            for flag in ("--json", *re.findall(r"--[a-z-]+", rest)):
                assert f"privacyguard {path} {flag}" in PINNED
