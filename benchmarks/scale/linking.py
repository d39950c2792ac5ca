"""A job on two linked tables, against the same job on their join."""

import sys

import numpy as np
import pyarrow as pa

import privacyguard as pg
from benchmarks.clock import in_turns, timed
from benchmarks.report import Report, table, target
from privacyguard.tables.reader import open_table

SQL = "SELECT ward, count(*) AS n, avg(age) AS age FROM data GROUP BY ward"


def compare(setting):
    people, rounds = setting.size((1_000_000, 5), (1000, 1))
    random = np.random.default_rng(0)
    # Half of each table's people are in the other, and neither is in order.
    ids = [pa.array(10**8 + start + random.permutation(people)) for start in (0, people // 2)]
    visits = pa.table({"id": ids[0].cast(pa.string()), "ward": random.integers(0, 5, people)})
    deaths = pa.table({"id": ids[1].cast(pa.string()), "age": random.integers(0, 100, people)})
    terms = {"name": "Study", "price": "0 ETH", "consumers": "anyone", "expires": "2099-12-31"}
    terms |= {"person": "id", "operation": {"program": "query"}}
    with setting.devnet() as network:
        clinic, registry, lab = *map(network.owner, ("clinic", "registry")), network.consumer("lab")
        tables = [
            {"name": owner.name, "schema": open_table(rows).schema, "owners": [owner.name]}
            for owner, rows in ((clinic, visits), (registry, deaths))
        ]
        linked = clinic.publish(visits, pg.Policy(tables=tables, **terms)).offer
        registry.join(linked, deaths)
        joined = clinic.publish(visits.join(deaths, "id"), pg.Policy(**terms)).offer
        if lab.query(linked, SQL).json != lab.query(joined, SQL).json:
            sys.exit("The linked result is not that of the join.")
        jobs = (lambda offer=offer: timed(lab.query, offer, SQL)[0] for offer in (joined, linked))
        plain, ours = in_turns(rounds, *jobs)
    row = people, f"{plain:.2f} s", f"{ours:.2f} s"
    return Report(
        table(("People in each table", "Joined beforehand", "Linked in the job"), [row]),
        target("at most twice as long", f"{ours / plain:.2f} times"),
    )
