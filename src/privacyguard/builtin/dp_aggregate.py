"""Counts, sums and means with differential privacy, for each group that the schema allows.

The unit is one row's values, and the number of rows is public. Partials hold exact totals, and
`combine` adds the noise, once. All else in the result follows from the schema and the parameters.
"""

import itertools
import json
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from . import report
from .columns import distinct
from .dp_metrics import CONFIDENCE, metric, release, share

LAZY_PARTIALS = True

_MAX_GROUPS = report.MAX_BYTES // report.size({})  # More can't fit, however small they are.
_LONGEST_FIGURE = -(10**40)


class Groups:
    """The schema's groups in order, as many as are sure to fit in the result."""

    def __init__(self, columns: dict[str, Any], params: dict[str, Any]) -> None:
        self.warnings: set[str] = set()
        figures = [key for name in params["metrics"] for key in (name, f"error:{name}")]
        self._names = report.headings(params["group_by"], figures, self.warnings)
        self._values = {name: _values(columns[name]) for name in params["group_by"]}
        longest = [
            max(map(report.shortened, values), key=lambda value: len(json.dumps(value)))
            for values in self._values.values()
        ]
        widest = dict(zip(self._names, longest, strict=True))
        fit = report.MAX_BYTES // report.size(widest | dict.fromkeys(figures, _LONGEST_FIGURE))
        every = math.prod(map(len, self._values.values()))
        self.size = min(every, fit)
        if self.size < every:
            self.warnings.add(report.TOO_MANY_GROUPS)

    def labels(self) -> list[dict[str, Any]]:
        keys = itertools.islice(itertools.product(*self._values.values()), self.size)
        return [dict(zip(self._names, map(report.shortened, key), strict=True)) for key in keys]

    def of(self, batch: pa.RecordBatch) -> NDArray[np.int64]:
        """Each row's group, or `size` for one that is left out."""
        groups = np.zeros(batch.num_rows, np.int64)
        for name, allowed in self._values.items():
            known = {value: place for place, value in enumerate(allowed)}
            values, places = distinct(batch.column(name))
            found = np.array([known.get(value, self.size) for value in values], np.int64)[places]
            groups = np.minimum(groups * len(allowed) + found, self.size)
        return groups


def partial(table: pa.Table, params: dict[str, Any]) -> bytes:
    fields = json.loads(table.schema.metadata[b"privacyguard.schema"])["fields"]
    used = {*params["group_by"], *(name.partition(":")[2] for name in params["metrics"])}
    columns = {column["name"]: column for column in fields if column["name"] in used}
    groups = Groups(columns, params)
    metrics = {name: metric(name, columns) for name in params["metrics"]}
    totals = {n: np.zeros((len(m.spans), groups.size + 1), np.int64) for n, m in metrics.items()}
    for batch in table.to_batches():
        if not batch.num_rows:
            continue
        places = groups.of(batch)
        for name, each in metrics.items():
            for total, terms, span in zip(totals[name], each.terms(batch), each.spans, strict=True):
                # The guarantee rests on this clamp, and not on the data's having been checked.
                units = np.clip(np.rint(np.nan_to_num(terms)), span.low, span.high)
                np.add.at(total, places, units.astype(np.int64))
    kept = {name: total[:, :-1].tolist() for name, total in totals.items()}
    return json.dumps({"columns": columns, "rows": table.num_rows, "totals": kept}).encode()


def merge(partials: Iterable[bytes], params: dict[str, Any]) -> bytes:
    """A shard's one partial. Its totals are exact too."""
    rows, columns, totals = _total(partials, params)
    kept = {name: total.tolist() for name, total in totals.items()}
    return json.dumps({"columns": columns, "rows": rows, "totals": kept}).encode()


def _total(
    partials: Iterable[bytes], params: dict[str, Any]
) -> tuple[int, dict[str, Any], dict[str, Any]]:
    rows, columns = 0, {}
    totals: dict[str, Any] = dict.fromkeys(params["metrics"], 0)
    for piece in map(json.loads, partials):
        rows, columns = rows + piece["rows"], piece["columns"]
        for name, total in piece["totals"].items():
            totals[name] += np.array(total, np.int64)
    return rows, columns, totals


def combine(partials: Iterable[bytes], params: dict[str, Any]) -> dict[str, Any]:
    rows, columns, totals = _total(partials, params)
    groups = Groups(columns, params)
    shown, warnings = groups.labels(), groups.warnings
    metrics = {name: metric(name, columns) for name in params["metrics"]}
    sensitivities = {
        name: [span.sensitivity(grouped=bool(params["group_by"])) for span in each.spans]
        for name, each in metrics.items()
    }
    # A figure that no row's values can change, such as the count of all rows, spends nothing.
    epsilon = share(params["epsilon"], max(sum(map(any, sensitivities.values())), 1))
    for name, each in metrics.items():
        noisy, errors = release(totals[name].tolist(), sensitivities[name], epsilon)
        for group, *sums in zip(shown, *noisy, strict=True):
            try:
                group[name], group[f"error:{name}"] = each.estimate(sums, errors, rows)
            except OverflowError:
                group[name] = group[f"error:{name}"] = None
                warnings.add(report.TOO_LARGE)
    content = {"groups": shown, "epsilon": params["epsilon"], "confidence": CONFIDENCE}
    return report.result(content, warnings)


def _values(column: dict[str, Any]) -> list[Any]:
    """What the schema allows in a column, spelled as `distinct` spells the data."""
    rules, kind = column.get("constraints", {}), column["type"]
    if "enum" in rules:
        values = list(rules["enum"])
        if kind == "datetime":
            values, _ = distinct(pa.array(values).cast(pa.timestamp("us")))
    elif kind == "boolean":
        values = [False, True]
    else:
        values = list(range(rules["minimum"], rules["maximum"] + 1)[: _MAX_GROUPS + 1])
    return values if rules.get("required") else [*values, None]
