"""Small jobs, against the first release's own client and services, in turns."""

import json
import os
import subprocess
import sys
import tarfile
import tempfile
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import pyarrow.parquet as pq

from benchmarks.clock import in_turns
from benchmarks.jobs import GROUPED
from benchmarks.report import Report, table
from harness import ROOT
from harness.anvil import anvil


@contextmanager
def _driven(source, folder):
    """Yields a function that enrols some owners, runs a job, and returns the job's seconds."""
    environment, joined = os.environ | {"PYTHONPATH": str(source)}, []
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with anvil() as url:
        command = [sys.executable, "-P", Path(__file__).with_name("driver.py"), url, folder]
        with subprocess.Popen(command, env=environment, text=True, **pipes) as process:

            def job(params, seeds=()):
                joined.extend(seeds)
                print(json.dumps([list(seeds), params]), file=process.stdin, flush=True)
                seconds, rows = json.loads(process.stdout.readline())
                if rows != 500 * len(joined):
                    sys.exit("The result doesn't count every row.")
                return seconds

            yield job


def compare(setting):
    many, rounds = setting.size((801, 15), (3, 1))
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        with tarfile.open(ROOT / "tests/formats/releases/1.tar.gz") as archive:
            archive.extractall(folder / "first", filter="data")
        (folder / "schema.json").write_bytes(setting.adult.schema.encode())
        for seed in range(many):
            pq.write_table(setting.adult.sample(seed), folder / f"{seed}.parquet")
        jobs = [stack.enter_context(_driven(at, folder)) for at in (folder / "first", ROOT / "src")]

        def measured(params, seeds):
            for job in jobs:
                job(params, seeds)
            return in_turns(rounds, *(partial(job, params) for job in jobs))

        least, one, most = (
            measured({}, [0]),
            measured(GROUPED, []),
            measured(GROUPED, range(1, many)),
        )
    each = [(after - before) / (many - 1) for before, after in zip(one, most, strict=True)]
    rows = [
        (
            name,
            f"{old * 1000:.{digits}f} ms",
            f"{new * 1000:.{digits}f} ms",
            f"{new / old:.2f}",
            aim,
        )
        for name, (old, new), digits, aim in (
            ("The smallest `aggregate` job", least, 0, "0.60"),
            ("Each further dataset of 500 rows", each, 2, "0.33"),
        )
    ]
    return Report(table(("Work", "The first release", "This one", "Ratio", "Target"), rows))
