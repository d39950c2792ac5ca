"""Runs jobs on real processes, amid faults and consumers who misbehave, and audits the end.

`python -m benchmarks.soak [JOBS] [--seed N]`. Needs Linux. The seed fixes the choices, but not
the step that a fault happens to hit. Kills and lost logs fall in the middle of the soak, so that
memory can be compared within a long life of each service, and between its first life and its last.
"""

import argparse
import json
import logging
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.memory import megabytes
from benchmarks.soak.audit import audit
from benchmarks.soak.consumers import tapped_receipts
from benchmarks.soak.rounds import Soak
from benchmarks.soak.world import soak_world

CALM = 0.3  # of the jobs, at the start and again at the end
GROWTH = 1.1  # the most that counts as flat


def calm_stretch(soak, start, end):
    """Each service's megabytes, once it is warm and at the end."""
    found = {name: [] for name in soak.services}
    for jobs in start + (end - start) // 3, end:
        soak.until(jobs)
        for name, service in soak.services.items():
            found[name].append(round(megabytes(service.process.pid, "VmRSS"), 1))
    return found


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.soak", description=__doc__)
    parser.add_argument("jobs", nargs="?", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0)
    options, started = parser.parse_args(), time.monotonic()
    logging.disable(logging.WARNING)
    jobs, calm = options.jobs, int(options.jobs * CALM)
    with (
        tempfile.TemporaryDirectory() as path,
        soak_world(Path(path)) as world,
        tapped_receipts() as receipts,
    ):
        soak = Soak(world, options.seed)
        first = calm_stretch(soak, 0, calm)
        soak.until(jobs - calm, storm=True)
        for name in soak.services:
            soak.restart(name)
        last = calm_stretch(soak, jobs - calm, jobs)
        happened, faults = audit(soak, receipts)
    faults |= {name: soak.counts.pop(name, 0) for name in ("errors without a cause", "crashes")}
    report = happened | dict(sorted(soak.counts.items())) | faults
    failed = [fault for fault, found in faults.items() if found]
    for name in first:
        (a, b), (c, d) = first[name], last[name]
        report[f"{name} MB"] = {"first life": [a, b], "last life": [c, d]}
        if max(b / a, d / c, d / b) > GROWTH:
            failed.append(f"{name} memory")
    report |= {"seconds": round(time.monotonic() - started), "failed": failed}
    print(json.dumps(report, indent=1))
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
