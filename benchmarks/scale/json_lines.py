"""Reading and checking JSON Lines, against pyarrow's own reader."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.json

from benchmarks.clock import in_turns, timed
from benchmarks.report import Report, table, target
from privacyguard.tables.reader import open_table


def compare(setting):
    rows, rounds = setting.size((1_000_000, 5), (1000, 1))
    random = np.random.default_rng(0)
    days = random.integers(15_000, 20_000, rows).astype("datetime64[D]").astype(str)
    columns = {"id": range(rows), "ward": random.choice(["North", "South"], rows), "day": days}
    columns |= {"weight": random.normal(70, 9, rows).round(1), "ill": random.random(rows) < 0.1}
    columns |= {"at": [{"town": "Oslo", "floor": n % 9} for n in range(rows)]}

    def ours(schema):
        return sum(map(len, open_table(path, schema).batches()))

    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame(columns).to_json(path := Path(folder, "rows"), orient="records", lines=True)
        ways = (pyarrow.json.read_json, path), (ours, open_table(path).schema), (ours, None)
        seconds = in_turns(rounds, *(partial(lambda way: timed(*way)[0], way) for way in ways))
    names = "pyarrow", "With a schema", "Drafting one"
    found = [
        (n, f"{s:.2f} s", f"{seconds[0] / s:.2f}") for n, s in zip(names, seconds, strict=True)
    ]
    shares = f"{found[1][2]} with a schema, and {found[2][2]} without"
    return Report(
        table(("Reader", "Time", "Share of pyarrow's speed"), found),
        target("a quarter of pyarrow's speed", shares),
    )
