"""The rows that a query picks, each with its group. Only the columns that it measures are kept."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .columns import as_arrow
from .people import PERSON, Ids, renumbered
from .sql_plan import Plan, batches, rows_of
from .sql_values import finite


class Grouped:
    def __init__(self, plan: Plan, tables: Iterable[pa.Table], *, repeats: bool) -> None:
        names = [name for name in plan.columns if plan.kinds[name] != "person"]
        self._columns: dict[str, list[pa.Array]] = {name: [] for name in names + [PERSON] * repeats}
        pieces: list[list[pa.Array]] = [[] for _ in plan.keys]
        count = self.read = 0
        for batch in batches(tables):
            rows, self.read = rows_of(batch, plan.kinds), self.read + len(batch)
            passing = rows.passing(plan.where) if plan.where else None
            count += len(batch) if passing is None else passing.true_count
            for kept, key in zip(pieces, plan.keys, strict=True):
                values = _plain(rows.value(key).array(len(batch)), passing)
                kept.append(values.dictionary_encode(null_encoding="encode"))
            for name, kept in self._columns.items():
                kept.append(_plain(batch[name], passing))

        self.groups, self.size = np.zeros(count, np.int64), 1
        self._keys: list[pa.Array] = []
        while pieces:
            values, codes = _united(pieces.pop(0))
            width = max(len(values), 1)
            encoded = as_arrow(self.groups * width + codes).dictionary_encode()
            pairs, self.groups = _numbers(encoded.dictionary), _numbers(encoded.indices)
            earlier = [key.take(as_arrow(pairs // width)) for key in self._keys]
            self._keys, self.size = [*earlier, values.take(as_arrow(pairs % width))], len(pairs)
        self.ids: Ids | None = renumbered(_numbers(self.column(PERSON))) if repeats else None

    def column(self, name: str) -> pa.Array:
        """It can be had once."""
        return pa.concat_arrays(self._columns.pop(name))

    def keys(self, groups: Ids) -> list[pa.Array]:
        found = (key.take(as_arrow(groups)) for key in self._keys)
        return [key.cast(pa.string()) if key.type == pa.large_string() else key for key in found]

    def in_order(self, groups: Ids) -> Ids:
        if not self._keys or not len(groups):
            return groups
        keys = pa.table({str(at): key.take(as_arrow(groups)) for at, key in enumerate(self._keys)})
        return groups[
            _numbers(pc.sort_indices(keys, [(n, "ascending") for n in keys.column_names]))
        ]


def _plain(values: pa.Array, passing: pa.Array | None) -> pa.Array:
    values = values if passing is None else values.filter(passing)
    if values.type == pa.string():
        return values.cast(pa.large_string())  # Or 2 GiB of text would overflow.
    return finite(values) if values.type == pa.float64() else values


def _united(pieces: list[pa.Array]) -> tuple[pa.Array, Ids]:
    """The distinct values of all pieces, and each row's place among them."""
    whole = pa.concat_arrays([piece.dictionary for piece in pieces])
    encoded = whole.dictionary_encode(null_encoding="encode")
    places = np.split(_numbers(encoded.indices), np.cumsum([len(p.dictionary) for p in pieces]))
    codes = [own[_numbers(piece.indices)] for own, piece in zip(places, pieces, strict=False)]
    return encoded.dictionary, np.concatenate(codes)


def _numbers(values: pa.Array) -> Ids:
    return (
        np.from_dlpack(values).astype(np.int64, copy=False)
        if len(values)
        else np.zeros(0, np.int64)
    )
