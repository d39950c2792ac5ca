"""One worker against two, each with a CEE of one thread."""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa

import privacyguard as pg
from benchmarks import report
from privacyguard.client.home.folder import Home
from privacyguard.dev import devnet

OWNERS, ROWS, JOBS = 8, 6_000_000, 8


def policy(program, **params):
    terms = {"name": program, "price": "0.001 ETH", "consumers": "anyone", "expires": "2099-12-31"}
    return pg.Policy(operation={"program": program, "params": params}, **terms)


def stock(network, scale):
    random = np.random.default_rng(0)
    inputs = random.normal(size=(14, 10_000))
    label = inputs[0] * inputs[1] + random.normal(size=10_000) > 0
    table = pa.table({f"x{n}": column for n, column in enumerate(inputs)} | {"y": label})
    network.owner("owner-0").publish(table, policy("train-mlp", target="y"))
    for owner in range(OWNERS):
        rows = int(ROWS * scale)
        columns = {"ward": random.integers(0, 40, rows), "age": random.integers(0, 100, rows)}
        table = pa.table(columns | {"cost": random.integers(0, 10**6, rows) / 100})
        if owner:
            network.owner(f"owner-{owner}").join(2, table)
        else:
            network.owner("owner-0").publish(table, policy("aggregate"))


def measure(network, workers, scale):
    lab = network.consumer("lab")
    sweep = [{"seed": n, "epochs": int(4000 * scale), "desired_error": 0} for n in range(JOBS)]
    grouped = {"group_by": "ward", "metrics": "count,mean:age,std:cost"}
    lab.run_many(1, [{"epochs": 1}] * workers)  # starts Dask's client, and warms each CEE
    start = time.perf_counter()
    lab.run_many(1, sweep)
    middle = time.perf_counter()
    result = lab.run(2, grouped, shards=workers)
    return middle - start, time.perf_counter() - middle, result.json


def compare(setting):
    """Both sizes of cluster run on the same chain and datasets."""
    scale = setting.size(1, 0.001)
    with tempfile.TemporaryDirectory() as folder:
        home, found = Home(Path(folder)), []
        for workers in (1, 2):
            with devnet.running(home, workers=workers):
                network = pg.connect(home.path)
                if not found:
                    stock(network, scale)
                found.append(measure(network, workers, scale))
    one, two = found
    if one[2] != two[2]:
        sys.exit("The two clusters' results differ.")
    names = (f"{JOBS} training jobs", f"One `aggregate` of {int(OWNERS * ROWS * scale):,} rows")
    rows = [
        (name, f"{slow:.1f} s", f"{fast:.1f} s", f"{slow / fast:.2f}")
        for name, slow, fast in zip(names, one, two, strict=False)
    ]
    return report.Report(report.table(("Work", "One worker", "Two", "Times as fast"), rows))
