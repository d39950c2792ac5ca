"""One run of pytest, in a fork of this process, so that it starts clean and imports little."""

import json
import os
import signal
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import IO, NamedTuple

import pytest

from scripts.plant_faults import switch

# For one test, with its fixtures. A fault can make a loop endless, and each such costs this long.
_HANG_SECONDS = 20


class Result(NamedTuple):
    test: str
    seconds: float = 0
    reached: Sequence[int] = ()
    failure: str | None = None


def run(tests: Sequence[str], removed: int | None = None) -> list[Result]:
    """Stops at the first test that fails."""
    with tempfile.TemporaryDirectory() as folder:
        notes, log = Path(folder) / "notes", Path(folder) / "log"
        notes.touch()
        if not (child := os.fork()):
            try:
                switch.removed, tempfile.tempdir = removed, folder
                with log.open("w") as output, notes.open("w", buffering=1) as file:
                    os.dup2(output.fileno(), 1)
                    os.dup2(output.fileno(), 2)
                    options = ["-xq", "--tb=line", "-p", "no:cacheprovider"]
                    pytest.main([*options, *tests], [_Notes(file)])
            finally:
                os._exit(0)
        os.waitpid(child, 0)
        lines = map(json.loads, notes.read_text().splitlines())
        if not (results := {line[0]: Result(*line) for line in lines}):
            raise SystemExit(f"pytest ran no test:\n{log.read_text()}")
        return list(results.values())


class _Notes:
    """A plugin that writes a line as each test starts, and a line in its place as it ends."""

    def __init__(self, file: IO[str]) -> None:
        self._file, self._seconds = file, 0.0

    def pytest_runtest_logstart(self, nodeid: str) -> None:
        switch.reached.clear()
        signal.alarm(_HANG_SECONDS * (10 if switch.removed is None else 1))
        self._write(Result(nodeid, failure="it never ended"))

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        if report.failed:
            crash = getattr(report.longrepr, "reprcrash", None)
            words = crash.message if crash else report.longreprtext
            self._write(Result(report.nodeid, failure=words.partition("\n")[0][:100] or "failed"))
            os._exit(0)  # the services are threads, and their children end when a socket closes
        if report.when == "call":
            self._seconds = report.duration

    def pytest_runtest_logfinish(self, nodeid: str) -> None:
        self._write(Result(nodeid, self._seconds, sorted(switch.reached.copy())))

    def _write(self, result: Result) -> None:
        print(json.dumps(result), file=self._file)
