"""The script runs by hand, so these keep it in step with the source."""

from contextlib import suppress

import pytest

from scripts.plant_faults import refusals, switch
from scripts.plant_faults.decisions import DECISIONS

SAMPLE = '''"""A refusal of each kind."""

def check_even(number):
    if number % 2:
        raise ValueError

def take(number, name):
    check_even(number)
    if number < 0 or (name, number > 9) != ("a", False):
        raise ValueError
    return True
'''
REFUSED = {"odd": (1, "a"), "low": (-2, "a"), "name": (2, "b"), "high": (10, "a")}


@pytest.mark.parametrize("file", DECISIONS)
def test_each_listed_decision_still_has_its_place_in_the_source(file):
    names = []
    refusals.with_switches(refusals.TRUSTED / file, names)
    assert sum(" as if " in name for name in names) == len(DECISIONS[file])


def test_each_refusal_is_found_and_is_removed_alone(tmp_path, monkeypatch):
    (path := tmp_path / "sample.py").write_text(SAMPLE)
    monkeypatch.setattr(refusals, "TRUSTED", tmp_path)
    names, module = [], {}
    exec(refusals.with_switches(path, names), module)

    def let_in(removed):
        monkeypatch.setattr(switch, "removed", removed)
        for case, given in REFUSED.items():
            with suppress(ValueError):
                yield module["take"](*given) and case

    assert not list(let_in(None))
    assert {name.partition(" ")[2]: list(let_in(number)) for number, name in enumerate(names)} == {
        "no raise if number % 2": ["odd"],
        "no call of check_even": ["odd"],
        "without number < 0": ["low"],
        "without (name, number > 9) != ('a', False)": ["name", "high"],
        "not comparing name": ["name"],
        "not comparing number > 9": ["high"],
        "no raise if number < 0 or (name, number > 9) != ('a', False)": ["low", "name", "high"],
    }
