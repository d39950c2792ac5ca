"""Whole jobs through the Python API, on a devnet whose services are processes."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from statistics import median

import pyarrow as pa

from benchmarks.adult import TARGET
from benchmarks.clock import in_turns, timed
from benchmarks.memory import megabytes, peaks
from benchmarks.owners import make_owners
from benchmarks.plot import Plot
from benchmarks.report import Report, table, target
from privacyguard.builtin import train_mlp
from privacyguard.client.chain.faucet import top_up
from privacyguard.client.programs.catalogue import builtins
from privacyguard.trusted.chain.rpc import Rpc
from privacyguard.trusted.sandbox import runner

GROUPED = {"group_by": "sex", "metrics": "count,mean:age"}


def enrol(network, adult, offer, seeds):
    def join(owner, seed):
        return owner.join(offer, adult.sample(seed))

    with ThreadPoolExecutor(32) as pool:
        return list(pool.map(join, make_owners(network, len(seeds), funded=False), seeds))


def whole(setting):
    owners, epochs, rounds = setting.size((20, 10_000, 5), (2, 20, 1))
    adult, chosen = setting.adult, {"epochs": epochs, "desired_error": 0, "holdout": 0}
    params = builtins()["train-mlp"].manifest.resolve(
        {"target": TARGET}, chosen, adult.schema.columns
    )
    with setting.devnet() as network:
        offer = network.owner("publisher").open(adult.policy("train-mlp", target=TARGET)).offer
        datasets, lab = enrol(network, adult, offer, range(owners)), network.consumer("lab")
        order = sorted(range(owners), key=lambda seed: datasets[seed].id)
        rows = [adult.as_in_a_job(adult.sample(seed)) for seed in order]
        lab.run(offer, {"epochs": 1})
        runner.execute(train_mlp, rows, params | {"epochs": 1})
        models = set()

        def bought():
            seconds, result = timed(lab.run, offer, chosen)
            models.add(result.files["model.onnx"])
            return seconds

        def plain():
            seconds, files = timed(runner.execute, train_mlp, rows, params)
            models.add(files["model.onnx"])
            return seconds

        def untrained():
            return timed(lab.run, offer, chosen | {"epochs": 1})[0]

        job, alone, fixed = in_turns(rounds, bought, plain, untrained)
    if len(models) != 1:
        sys.exit("The job's model is not the one that plain rows give.")
    size, longer = len(pa.concat_tables(rows)), f"{job / alone - 1:.1%}"
    return Report(
        table(
            ("Owners", "Rows", "Epochs", "On plain rows", "As a job", "A job of one epoch"),
            [(owners, size, epochs, f"{alone:.2f} s", f"{job:.2f} s", f"{fixed:.2f} s")],
        ),
        target("at most 10% longer", f"{longer} longer", job <= 1.1 * alone),
    )


def by_owners(setting):
    sizes, rounds = setting.size(((10, 160, 1600), 9), ((1, 2, 4), 1))
    adult, said, found = setting.adult, setting.steps, []

    def job():
        seconds, result = timed(lab.run, offer, GROUPED)
        if sum(group["count"] for group in result.json["groups"]) != 500 * size:
            sys.exit("The result doesn't count every row.")
        return seconds, said["Committing"] - said["Running"]

    with setting.devnet() as network:
        offer = network.owner("publisher").open(adult.policy("aggregate")).offer
        for before, size in zip((0, *sizes), sizes, strict=False):
            enrol(network, adult, offer, range(before, size))
            lab = network.consumer(f"lab-{size}")
            top_up(Rpc(network.rpc), lab.address, 10**18 + size * (rounds + 1) * 10**16)
            with peaks() as memory:  # not timed, since watching takes time
                job()
            total = sum(memory.values()) + megabytes(os.getpid(), "VmRSS")
            found.append((*map(median, zip(*(job() for _ in range(rounds)), strict=True)), total))
    (few, _, _), (some, some_cee, some_memory), (many, many_cee, many_memory) = found
    each = (many_cee - some_cee) / (sizes[2] - sizes[1])
    rows = [
        (size, f"{seconds:.2f} s", f"{cee:.2f} s", f"{memory:,.0f} MB")
        for size, (seconds, cee, memory) in zip(sizes, found, strict=True)
    ]
    lines = {"The job": [row[0] for row in found], "The CEE's part": [row[1] for row in found]}
    return Report(
        table(("Owners", "The job", "The CEE's part", "Memory"), rows),
        f"The CEE takes {each * 1000:.2f} ms for each further dataset.",
        target(
            f"at most 2 times as long at {sizes[1]} owners as at {sizes[0]}",
            f"{some / few:.2f} times",
            some <= 2 * few,
        ),
        target(
            f"at most 10 times the time and memory at {sizes[2]:,} owners as at {sizes[1]}",
            f"{many / some:.1f} times the time, and {many_memory / some_memory:.2f} times the "
            "memory",
            many <= 10 * some and many_memory <= 10 * some_memory,
        ),
        plot=Plot("Seconds for a small aggregate job", "Owners", sizes, lines),
    )
