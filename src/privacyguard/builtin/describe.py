"""Each column's missing values, its mean and spread or its common categories, and no extremes."""

import json
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np
import pyarrow as pa

from . import report
from .columns import distinct, present
from .moments import MAX_ROWS, Moments, by_group

LAZY_PARTIALS = True

MAX_VALUES = 100_000  # Counted at once, shared evenly among the columns.
MAX_PARTIAL = 8_000_000  # Of a shard's columns, which leaves room in `max_partial`.
MAX_CATEGORIES = 50  # Shown for each column.
DOMINANCE = Fraction(9, 10)  # The most of a column's variance that one row may account for.
_NUMBERS, _CATEGORIES = ("integer", "number"), ("string", "boolean")


@dataclass
class Summary:
    """One column. Its values and extremes are kept only to decide what may be shown."""

    name: str
    type: str
    most_values: int
    count: int = 0
    values: Counter[Any] | None = field(default_factory=Counter)  # None past `most_values`.
    extremes: list[Any] = field(default_factory=list)
    moments: Moments = field(default_factory=Moments)

    def read(self, column: pa.Array) -> None:
        column = column.drop_null()
        self.count += len(column)
        if not len(column) or self.type not in _NUMBERS + _CATEGORIES:
            return
        if self.values is not None and len(column.unique()) <= self.most_values + 1:
            # One more is let through above, since -0.0 and 0.0 turn out to be one value.
            values, places = distinct(column)
            self._count(
                zip(map(report.shortened, values), np.bincount(places).tolist(), strict=True)
            )
        else:
            self.values = None
        if self.type in _NUMBERS:
            numbers, _ = present(column)
            self._widen([numbers.min().item(), numbers.max().item()])
            self.moments.add(by_group(numbers, np.zeros(len(numbers), np.int64), 1)[0])

    def to_json(self) -> dict[str, Any]:
        values = None if self.values is None else list(self.values.items())
        return vars(self) | {"values": values, "moments": self.moments.to_json()}

    def add(self, saved: dict[str, Any]) -> None:
        self.count += saved["count"]
        self._count(saved["values"])
        self._widen(saved["extremes"])
        self.moments.add(Moments.from_json(saved["moments"]))

    def _count(self, pairs: Iterable[tuple[Any, int]] | None) -> None:
        if self.values is not None and pairs is not None:
            for value, rows in pairs:
                self.values[value] += rows
            if len(self.values) <= self.most_values:
                return
        self.values = None

    def _widen(self, extremes: list[Any]) -> None:
        both = sorted(self.extremes + extremes)
        self.extremes = both[:1] + both[-1:]

    def betrays_an_extreme(self, min_group: int) -> bool:
        """Would the mean and deviation amount to the least or the greatest value?"""
        if self.values and self.count - max(self.values.values()) < max(min_group, 2):
            return True
        mean = Fraction(self.moments.total, self.count)
        spread = self.moments.squares - self.count * mean**2
        return any((Fraction(end) - mean) ** 2 > DOMINANCE * spread for end in self.extremes)


def partial(table: pa.Table, params: dict[str, Any]) -> bytes:
    fields = json.loads(table.schema.metadata[b"privacyguard.schema"])["fields"]
    columns: list[dict[str, Any]] = []
    for column in fields:
        most = MAX_VALUES // len(fields)
        if column["type"] in _NUMBERS:  # With more values than this, enough rows differ.
            most = min(most, max(params["min_group"], 2))
        summary = Summary(column["name"], column["type"], most)
        for batch in table.select([summary.name]).to_batches(MAX_ROWS):
            summary.read(batch.column(0))
        columns.append(summary.to_json())
    return json.dumps({"rows": table.num_rows, "columns": columns}).encode()


def merge(partials: Iterable[bytes], params: dict[str, Any]) -> bytes:
    """A shard's one partial. The columns with the most text give up their values until it fits."""
    rows, summaries = _total(partials)
    columns = [summary.to_json() for summary in summaries.values()]
    excess = len(json.dumps(columns)) - MAX_PARTIAL
    sized = [(len(json.dumps(c["values"])), c) for c in columns if c["type"] == "string"]
    for size, column in sorted(sized, key=lambda pair: -pair[0]):
        if excess > 0:
            column["values"], excess = None, excess - size + len("null")
    return json.dumps({"rows": rows, "columns": columns}).encode()


def _total(partials: Iterable[bytes]) -> tuple[int, dict[str, Summary]]:
    rows = 0
    summaries: dict[str, Summary] = {}
    for piece in map(json.loads, partials):
        rows += piece["rows"]
        for saved in piece["columns"]:
            empty = Summary(saved["name"], saved["type"], saved["most_values"])
            summaries.setdefault(empty.name, empty).add(saved)
    return rows, summaries


def combine(partials: Iterable[bytes], params: dict[str, Any]) -> dict[str, Any]:
    (rows, summaries), min_group = _total(partials), params["min_group"]
    if rows < min_group:
        few = f"There are fewer than the {min_group} rows that the owner requires. Use more data."
        return report.result({"rows": rows, "columns": []}, {few})

    warnings: set[str] = set()
    columns: list[dict[str, Any]] = []
    for summary in summaries.values():
        column = {"name": summary.name, "type": summary.type}
        counts = {"count": summary.count, "missing": rows - summary.count}
        figures = _figures(summary, min_group, warnings) if summary.type in _NUMBERS else {}
        columns.append(column | counts | figures)
    listed = [column for column in columns if column["type"] in _CATEGORIES]
    room = (report.MAX_BYTES - report.size(columns)) // max(len(listed), 1)
    for each in listed:
        each["categories"] = _categories(summaries[each["name"]], min_group, room, warnings)
    return report.result({"rows": rows, "columns": columns}, warnings)


def _figures(summary: Summary, min_group: int, warnings: set[str]) -> dict[str, Any]:
    figures: dict[str, Any] = {"mean": None, "std": None}
    if summary.count < min_group or summary.betrays_an_extreme(min_group):
        warnings.add("A mean and deviation are null where they would rest on too few rows.")
        return figures
    figures["mean"] = summary.moments.mean()
    try:
        figures["std"] = summary.moments.std()
    except OverflowError:
        warnings.add(report.TOO_LARGE)
    return figures


def _categories(
    summary: Summary, min_group: int, room: int, warnings: set[str]
) -> list[dict[str, Any]] | None:
    if summary.values is None:
        warnings.add("Categories are null where a column has too many values. Try `aggregate`.")
        return None
    common = sorted((-rows, value) for value, rows in summary.values.items() if rows >= min_group)
    shown = []
    for rows, value in common[:MAX_CATEGORIES]:
        category = {"value": value, "count": -rows}
        room -= report.size([[category]])
        if room < 0:
            break
        shown.append(category)
    if len(shown) < len(common):
        warnings.add("Only the most common categories fit in the result.")
    return shown
