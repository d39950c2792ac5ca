"""The rows that a fit is about, and its outcome."""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from . import people
from .columns import distinct, valid
from .people import PERSON, Ids
from .rounding import nearest_five
from .sql_plan import batches, condition, kinds_of, rows_of

# Whichever is commoner or listed first, one of these is the event, and not its absence.
_EVENTS = ("yes", "y", "true", "1", "dead", "died", "death", "deceased", "event", "positive")


def picked(tables: Iterator[pa.Table], where: str, names: Sequence[str]) -> pa.Table:
    """These columns, and `person`, of the rows for which `where` is true."""
    first = next(tables)
    kinds = kinds_of(people.schema_of(first))
    wanted = condition(where, kinds)
    kept = list(dict.fromkeys([*names, *[PERSON] * people.repeats(people.unit(first))]))
    found = [
        batch.select(kept).filter(rows_of(batch, kinds).passing(wanted))
        if wanted
        else batch.select(kept)
        for batch in batches(chain([first], tables))
    ]
    return pa.Table.from_batches(found, first.select(kept).schema)


def has_all(table: pa.Table, names: Sequence[str]) -> NDArray[np.bool_]:
    held = np.ones(len(table), np.bool_)
    for name in names if len(table) else ():
        held &= valid(table[name].combine_chunks())
    return held


def count(ids: Ids) -> int:
    return int(np.count_nonzero(np.bincount(ids)))


def left_out(ids: Ids, kept: NDArray[np.bool_], min_group: int, warnings: list[str]) -> int:
    """How many people have no row left, rounded."""
    whole = count(ids) - count(ids[kept])
    if gone := nearest_five(whole):
        warnings.append(f"About {gone:,} people are left out, for a missing or unusable value.")
    if (partly := count(ids[~kept]) - whole) >= min_group:
        warnings.append(f"About {nearest_five(partly):,} people have some rows left out, likewise.")
    return gone


def check_two_valued(field: dict[str, Any], role: str) -> None:
    rules = field.get("constraints", {})
    values = rules.get("enum") or [0, 1]
    if field["type"] == "string":
        fits = len(values) == 2
    else:
        within = rules.get("minimum", 0) <= 0 and rules.get("maximum", 1) >= 1
        fits = within and set(values) == {0, 1}
    if not fits:
        raise ValueError(
            f"`{field['name']}` can't be {role}, which needs a boolean, an integer of 0 and 1, or "
            "text of two values. Choose another column."
        )


def two_valued(
    column: pa.Array, field: dict[str, Any], ids: Ids, min_group: int
) -> tuple[NDArray[np.float64], Any] | None:
    """Each row as 0, 1 or NaN, and the value that is 1. None if it has other common values.

    A few people's odd values count as missing, or they could be told from the outcome.
    """
    values, places = distinct(column) if len(column) else ([], np.zeros(0, np.int64))
    pair: list[Any] = [0, 1]
    if field["type"] == "string":
        heads = people.heads(places, ids, len(values)).tolist()
        common = sorted((-n, v) for v, n in zip(values, heads, strict=True) if v and n >= min_group)
        pair = list(field.get("constraints", {}).get("enum") or [v for _, v in common[:2]])
        if pair and pair[0].strip().lower() in _EVENTS:
            pair = [*pair[1:], ""][:1] + pair[:1]
    codes = np.array([pair.index(v) if v in pair else np.nan for v in values], np.float64)[places]
    if len(column) and count(ids[np.isnan(codes) & valid(column)]) >= min_group:
        return None
    return codes, pair[-1] if pair else None
