"""Run it from the project's root: `python -m scripts.plant_faults [contract|keeper|cee|FILE]`."""

import argparse
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from scripts.plant_faults import services
from scripts.plant_faults.refusals import TRUSTED


def files_of(target: str) -> list[Path]:
    """The source files of a service, or of a path inside one."""
    path = TRUSTED / target if target in services.TESTS else Path(target).resolve()
    found = (file for service in services.TESTS for file in (TRUSTED / service).rglob("*.py"))
    return sorted(file for file in found if file.is_relative_to(path))


def plant(targets: list[str], tests: list[str]) -> Iterator[tuple[str, str | None]]:
    with tempfile.TemporaryDirectory() as folder:
        if files := sorted({file for target in targets for file in files_of(target)}):
            yield from services.plant(files, tests, Path(folder))
        if "contract" in targets:
            # Not sooner: it imports the package, which the services' faults take from their copy.
            from scripts.plant_faults import contract

            yield from contract.plant()


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m scripts.plant_faults")
    parser.add_argument(
        "targets",
        nargs="*",
        default=["contract", *services.TESTS],
        metavar="contract|keeper|cee|FILE",
        help="where to plant; everywhere by default",
    )
    parser.add_argument(
        "--tests", nargs="+", default=[], metavar="PATH", help="in place of the services' own"
    )
    options = parser.parse_args()
    for target in options.targets:
        if target != "contract" and not files_of(target):
            parser.error(f"{target} is not `contract`, `keeper`, `cee` or a file of those two")
    start, planted, missed = time.monotonic(), 0, 0
    for name, objection in plant(options.targets, options.tests):
        print(f"{name}: " + (f"caught ({objection})" if objection else "MISSED"), flush=True)
        planted, missed = planted + 1, missed + (not objection)
    print(f"{planted} planted, {missed} missed, in {time.monotonic() - start:.0f} s")
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
