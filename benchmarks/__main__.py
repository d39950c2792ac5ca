"""Runs the experiments, and writes their tables and plots into docs/performance.md."""

import argparse
import os
import sys
import time
from pathlib import Path

# As in the CEE's children. NumPy reads this once, when it is imported.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

from benchmarks import (
    crowds,
    gas,
    hardware,
    jobs,
    page,
    privacy_audit,
    private_models,
    questions,
    startup,
    training,
)
from benchmarks.adult import Adult
from benchmarks.scale import cluster, crowd, json_lines, linking, release, streaming
from benchmarks.setting import Setting

PAPER = {
    "training": training.by_rows,
    "instances": training.four_at_once,
    "job": jobs.whole,
    "owners": jobs.by_owners,
    "attest": crowds.attesting,
    "join": crowds.joining,
    "gas": gas.compare,
    "help": startup.compare,
}
SECTIONS = PAPER | {
    "release": release.compare,
    "bucket": crowd.in_a_bucket,
    "crowd": crowd.many_owners,
    "streaming": streaming.compare,
    "json": json_lines.compare,
    "query": questions.large,
    "link": linking.compare,
    "timing": questions.one_flag,
    "private": private_models.compare,
    "audit": privacy_audit.audit,
    "cluster": cluster.compare,
}


def arguments():
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("--adult", type=Path, required=True, help="the folder of adult.data")
    parser.add_argument("--quick", action="store_true", help="toy sizes, and write nothing")
    parser.add_argument("--only", help=f"some of {','.join(SECTIONS)}")
    given = parser.parse_args()
    given.names = given.only.split(",") if given.only else [*(PAPER if given.quick else SECTIONS)]
    if unknown := [name for name in given.names if name not in SECTIONS]:
        parser.error(f"There is no section {unknown[0]!r}. Choose from {', '.join(SECTIONS)}.")
    if not (given.adult / "adult.data").is_file():
        parser.error(f"{given.adult} has no adult.data. Set ADULT to the folder of UCI's Adult.")
    return given


def run(given, setting):
    machine = hardware.describe()
    # The page names one machine, so another one has to replace every figure.
    writing = not given.quick and (not given.only or page.read("hardware") == machine)
    print(machine, flush=True)
    for name in given.names:
        start = time.perf_counter()
        report = SECTIONS[name](setting)
        print(f"\n## {name} ({time.perf_counter() - start:.0f} s)\n\n{report.text}", flush=True)
        if writing:
            page.write(name, report)
    if writing:
        page.replace("hardware", machine)
    elif not given.quick:
        print("\nThe page is of other hardware. Run every section to rewrite it.", file=sys.stderr)


given = arguments()
with Setting(Adult(given.adult), given.quick) as setting:
    run(given, setting)
