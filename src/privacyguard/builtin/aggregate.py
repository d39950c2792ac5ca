"""Counts, sums, means and standard deviations, for groups of at least `min_group` rows."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from . import report
from .columns import distinct, present
from .moments import MAX_ROWS, Moments, by_group

LAZY_PARTIALS = True

# Held in memory, small groups included. A cell is a group's count, one of its values, 64
# characters of that, or one column's moments.
MAX_CELLS = 400_000
MAX_PARTIAL = 4_000_000  # Of a shard's groups, which leaves room in `max_partial`.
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
    cells: int = 0
    cut: bool = False

    def add(self, groups: Iterable[Group]) -> None:
        for key, rows, moments in groups:
            if key in self.groups:
                _, earlier_rows, earlier = self.groups[key]
                rows += earlier_rows
                for these, those in zip(moments, earlier, strict=True):
                    these.add(those)
            else:
                self.cells += _cells(key, moments)
            self.groups[key] = key, rows, moments
        if self.cells > 2 * MAX_CELLS:
            self.trim()

    def trim(self) -> list[Group]:
        kept, self.cells = {}, 0
        for key in sorted(self.groups, key=_order):
            # The group that overflows is kept, so that no later, smaller one can take its place.
            if self.cells >= MAX_CELLS:
                self.cut = True
                break
            kept[key] = self.groups[key]
            self.cells += _cells(key, kept[key][2])
        self.groups = kept
        return list(kept.values())


def _order(key: Key) -> list[tuple[bool, Any]]:
    return [(value is None, value) for value in key]


def _cells(key: Key, moments: list[Moments]) -> int:
    text = sum(len(value) for value in key if isinstance(value, str))
    return 1 + len(key) + text // 64 + len(moments)


def partial(table: pa.Table, params: dict[str, Any]) -> bytes:
    tally = Tally()
    for batch in table.to_batches(MAX_ROWS):
        if batch.num_rows:
            tally.add(_groups(batch, params))
    groups = [(key, rows, [m.to_json() for m in moments]) for key, rows, moments in tally.trim()]
    return json.dumps({"groups": groups, "cut": tally.cut}).encode()


def merge(partials: Iterable[bytes], params: dict[str, Any]) -> bytes:
    """A shard's one partial. If its groups don't all fit, it says where they end."""
    groups, cut = _total(partials)
    kept: list[Any] = []
    room = MAX_PARTIAL
    for key, rows, moments in groups:
        saved = key, rows, [m.to_json() for m in moments]
        if (room := room - len(json.dumps(saved)) - 2) < 0:
            return json.dumps({"groups": kept, "cut": True, "before": key}).encode()
        kept.append(saved)
    return json.dumps({"groups": kept, "cut": cut}).encode()


def _total(partials: Iterable[bytes]) -> tuple[list[Group], bool]:
    """The groups that are complete, and whether there are others."""
    tally, ends = Tally(), []
    for piece in map(json.loads, partials):
        tally.cut |= piece["cut"]
        ends += [_order(piece["before"])] if "before" in piece else []
        tally.add(
            (tuple(key), rows, [Moments.from_json(saved) for saved in moments])
            for key, rows, moments in piece["groups"]
        )
    end = min(ends, default=None)
    return [group for group in tally.trim() if end is None or _order(group[0]) < end], tally.cut


def combine(partials: Iterable[bytes], params: dict[str, Any]) -> dict[str, Any]:
    groups, cut = _total(partials)
    large = [group for group in groups if group[1] >= params["min_group"]]

    warnings: set[str] = set()
    shown, room = [], report.MAX_BYTES
    for group in large:
        row = _row(group, params, warnings)
        if (size := report.size(row)) <= room:
            shown.append(row)
            room -= size
    if cut or len(shown) < len(large):
        warnings.add(report.TOO_MANY_GROUPS)
    if not large:
        warnings.add(
            f"No group has the {params['min_group']} rows that the owner requires. "
            "Group by fewer columns, or use more datasets."
        )
    return report.result({"groups": shown}, warnings)


def _measured(params: dict[str, Any]) -> list[str]:
    return sorted({metric.partition(":")[2] for metric in params["metrics"] if metric != "count"})


def _groups(batch: pa.RecordBatch, params: dict[str, Any]) -> Iterator[Group]:
    keys: list[Key] = [()]
    groups = np.zeros(batch.num_rows, np.int64)
    for name in params["group_by"]:
        values, places = distinct(batch.column(name))
        values = [report.shortened(value) for value in values]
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
    names = report.headings(params["group_by"], params["metrics"], warnings)
    row = dict(zip(names, key, strict=True))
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
                warnings.add(report.TOO_LARGE)
    return row
