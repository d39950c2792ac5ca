"""Removes each refusal of the keeper and the CEE in turn, and runs the tests that reach it."""

import compileall
import importlib
import os
import shutil
import sys
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path

from scripts.plant_faults import trials
from scripts.plant_faults.refusals import ROOT, TRUSTED, with_switches
from scripts.plant_faults.trials import Result

# Those that may catch a service's faults. A service in a process of its own gets none.
TESTS = {
    "keeper": ["tests/trusted/keeper", "tests/trusted/wire/test_services.py"],
    "cee": [
        "tests/trusted/cee",
        "tests/trusted/wire/test_services.py",
        "tests/cluster/test_cluster.py",
    ],
}

_DEAR = "tests/cluster"  # whatever the test, its fixtures start Dask and two more CEEs
_PRELOADED = ("harness.world", "tests.support.steps", "tests.support.mocks")


def plant(
    files: Sequence[Path], tests: Sequence[str], folder: Path
) -> Iterator[tuple[str, str | None]]:
    """Each fault, and what caught it. Those that no test reaches come first.

    The copy goes in `folder`, which has to last for as long as this process imports the package.
    """
    services = {file.relative_to(TRUSTED).parts[0] for file in files}
    tests = tests or sorted({path for service in services for path in TESTS[service]})
    names = _import_copy(files, folder)
    recorded = _passing(tuple(tests))
    reaching = [[r for r in recorded if number in r.reached] for number in range(len(names))]
    for number in sorted(range(len(names)), key=lambda number: bool(reaching[number])):
        yield names[number], _catch(number, reaching[number])


def _import_copy(files: Sequence[Path], folder: Path) -> list[str]:
    """From here on, this process has the package with switches. Returns the faults' names."""
    assert "privacyguard" not in sys.modules
    names: list[str] = []
    shutil.copytree(ROOT / "src", folder, dirs_exist_ok=True)
    for file in files:
        (folder / file.relative_to(ROOT / "src")).write_text(with_switches(file, names))
    compileall.compile_dir(folder, quiet=1)
    sys.path.insert(0, str(folder))
    # A service that a test starts as a process must have the same measurement.
    os.environ["PYTHONPATH"] = os.pathsep.join([str(folder), str(ROOT)])
    for module in _PRELOADED:
        importlib.import_module(module)
    return names


@cache
def _passing(tests: tuple[str, ...]) -> list[Result]:
    results = trials.run(tests)
    if results[-1].failure:
        raise SystemExit(f"{results[-1].test} fails with no fault: {results[-1].failure}")
    return results


def _catch(number: int, reaching: Sequence[Result]) -> str | None:
    if not reaching:
        return None
    results = trials.run(_cheapest_first(reaching), removed=number)
    last = results[-1]
    if last.failure is None:
        return None
    if "DID NOT RAISE" not in last.failure:
        _passing((last.test,))  # or it may only have missed the tests that come before it
    return f"{last.test.partition('::')[2]}: {last.failure}"


def _cheapest_first(results: Sequence[Result]) -> list[str]:
    """A file's tests stay together, since they share fixtures."""
    by_file: dict[str, list[str]] = {}
    for result in sorted(results, key=lambda r: (r.test.startswith(_DEAR), r.seconds)):
        by_file.setdefault(result.test.partition("::")[0], []).append(result.test)
    return [test for tests in by_file.values() for test in tests]
