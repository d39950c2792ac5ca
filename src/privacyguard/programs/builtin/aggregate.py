"""Counts, sums, means and standard deviations, for groups of at least `min_group` rows."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from .columns import distinct, present
from .moments import MAX_ROWS, Moments, by_group

MAX_GROUPS = 100_000  # Held in memory, small ones included.
MAX_BYTES = 900 * 1024  # Of groups in the result. The rest of `max_output` is for warnings.
_FUNCTIONS = {"sum": Moments.sum, "mean": Moments.mean, "std": Moments.std}

Key = tuple[Any, ...]
Group = tuple[Key, int, list[Moments]]  # Its values, its rows, and each measured column's moments.


@dataclass
class Tally:
    """The first groups in sorted order.

    A group that is among the first overall is among the first of every piece. So the groups that
    are kept are complete, and the same however the rows are split.
    """

    groups: dict[Key, Group] = field(default_factory=dict)
    cut: bool = False

    def add(self, groups: Iterable[Group]) -> None:
        for key, rows, moments in groups:
            if key in self.groups:
                _, earlier_rows, earlier = self.groups[key]
                rows += earlier_rows
                for these, those in zip(moments, earlier, strict=True):
                    these.add(those)
            self.groups[key] = key, rows, moments
        if len(self.groups) > 2 * MAX_GROUPS:
            self.trim()

    def trim(self) -> list[Group]:
        keys = sorted(self.groups, key=lambda key: [(value is None, value) for value in key])
        self.cut |= len(keys) > MAX_GROUPS
        self.groups = {key: self.groups[key] for key in keys[:MAX_GROUPS]}
        return list(self.groups.values())


def partial(table: pa.Table, params: dict[str, Any]) -> bytes:
    tally = Tally()
    for batch in table.to_batches(MAX_ROWS):
        if batch.num_rows:
            tally.add(_groups(batch, params))
    groups = [(key, rows, [m.to_json() for m in moments]) for key, rows, moments in tally.trim()]
    return json.dumps({"groups": groups, "cut": tally.cut}).encode()


def combine(partials: Iterable[bytes], params: dict[str, Any]) -> dict[str, Any]:
    tally = Tally()
    for piece in map(json.loads, partials):
        tally.cut |= piece["cut"]
        tally.add(
            (tuple(key), rows, [Moments.from_json(saved) for saved in moments])
            for key, rows, moments in piece["groups"]
        )
    large = [group for group in tally.trim() if group[1] >= params["min_group"]]

    warnings: set[str] = set()
    shown, room = [], MAX_BYTES
    for group in large:
        row = _row(group, params, warnings)
        # Measured as it would be nested and indented, so that it fits however it is written.
        size = len(json.dumps([[row]], indent=2))
        if size <= room:
            shown.append(row)
            room -= size
    if tally.cut or len(shown) < len(large):
        warnings.add("Not all groups fit in the result. Group by fewer or coarser columns.")
    if not large:
        warnings.add(
            f"No group has the {params['min_group']} rows that the owner requires. "
            "Group by fewer columns, or use more datasets."
        )
    return {"result.json": {"groups": shown} | ({"warnings": sorted(warnings)} if warnings else {})}


def _measured(params: dict[str, Any]) -> list[str]:
    return sorted({metric.partition(":")[2] for metric in params["metrics"] if metric != "count"})


def _groups(batch: pa.RecordBatch, params: dict[str, Any]) -> Iterator[Group]:
    keys: list[Key] = [()]
    groups = np.zeros(batch.num_rows, np.int64)
    for name in params["group_by"]:
        values, places = distinct(batch.column(name))
        pairs, groups = np.unique(groups * len(values) + places, return_inverse=True)
        keys = [(*keys[pair // len(values)], values[pair % len(values)]) for pair in pairs.tolist()]
    columns = []
    for name in _measured(params):
        numbers, rows = present(batch.column(name))
        columns.append(by_group(numbers, groups[rows], len(keys)))
    for key, count, *moments in zip(keys, np.bincount(groups).tolist(), *columns, strict=True):
        yield key, count, moments


def _row(group: Group, params: dict[str, Any], warnings: set[str]) -> dict[str, Any]:
    key, rows, moments = group
    row: dict[str, Any] = {}
    for name, value in zip(params["group_by"], key, strict=True):
        while name in params["metrics"] or name in row:
            name = f"group:{name}"
            warnings.add("A column has the name of a metric, so `group:` is put before it.")
        row[name] = value
    by_column = dict(zip(_measured(params), moments, strict=True))
    for metric in params["metrics"]:
        function, _, column = metric.partition(":")
        if metric == "count":
            row[metric] = rows
        elif by_column[column].count < params["min_group"]:
            row[metric] = None
        else:
            try:
                row[metric] = _FUNCTIONS[function](by_column[column])
            except OverflowError:
                row[metric] = None
                warnings.add("A figure is too large for a 64-bit float, and is given as null.")
    return row
