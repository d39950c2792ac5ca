"""Takes 100 MB and 1 GB of CSV through `publish` and `aggregate`, on a devnet."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from benchmarks.clock import timed
from benchmarks.memory import peaks
from benchmarks.report import Report, table
from harness.commands import command, server

TYPES = {
    "id": "integer",
    "ward": "string",
    "day": "date",
    "age": "integer",
    "cost": "number",
    "smoker": "boolean",
    "note": "string",
}
POLICY = """
name = "Visits"
schema = "schema.json"
price = "0.01 ETH"
consumers = "anyone"
expires = 2099-12-31
operation = { program = "aggregate" }
"""
CONVERT = (
    "import sys, pyarrow.csv as c, pyarrow.parquet as p; "
    "p.write_table(c.read_csv(sys.argv[1]), sys.argv[2])"
)


def write_csv(path, size):
    """Returns the number of rows."""
    random, rows, step = np.random.default_rng(0), 0, 100_000
    with path.open("wb") as file:
        while file.tell() < size:
            columns = {
                "id": np.arange(rows, rows + step),
                "ward": np.char.add("ward ", random.integers(0, 40, step).astype(str)),
                "day": random.integers(15_000, 20_000, step).astype("datetime64[D]"),
                "age": random.integers(0, 100, step),
                "cost": random.integers(0, 10**6, step) / 100,
                "smoker": random.random(step) < 0.2,
                "note": np.char.add("seen, case ", random.integers(0, 10**12, step).astype(str)),
            }
            options = pyarrow.csv.WriteOptions(include_header=not rows)
            pyarrow.csv.write_csv(pa.table(columns), file, options)
            rows += step
    return rows


def measure(folder, size):
    data, policy, home = folder / "data.csv", folder / "policy.toml", folder / "home"
    rows = write_csv(data, size)
    policy.write_text(POLICY)
    fields = [{"name": name, "type": kind} for name, kind in TYPES.items()]
    (folder / "schema.json").write_text(json.dumps({"fields": fields}))
    convert, _ = timed(subprocess.check_call, [sys.executable, "-c", CONVERT, data, folder / "p"])
    with peaks() as memory, server(home, "devnet"):
        command(home, "account", "new", "clinic")
        publish, _ = timed(command, home, "publish", data, "--policy", policy, "--yes")
        params = ("--param", "group_by=ward", "--param", "metrics=count,mean:age,std:cost")
        run, job = timed(command, home, "run", 1, *params, "--max-price", "0.01 ETH")
    if sum(group["count"] for group in job["result"]["groups"]) != rows:
        sys.exit("The result doesn't count every row.")
    times = f"{convert:.1f} s", f"{publish:.1f} s", f"{publish / convert:.1f}", f"{run:.1f} s"
    return f"{size // 10**6:,} MB", *times, f"{max(memory.values()):.0f} MB"


def compare(setting):
    rows = []
    for size in setting.size((10**8, 10**9), (10**6,)):
        with tempfile.TemporaryDirectory() as folder:
            rows.append(measure(Path(folder), size))
    headings = "CSV", "pyarrow", "`publish`", "Ratio", "`aggregate`", "Largest process"
    return Report(table(headings, rows))
