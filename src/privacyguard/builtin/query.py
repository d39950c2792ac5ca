"""A consumer's own SELECT, for groups of at least `min_group` people.

A smaller group leaves no trace: the result has the same bytes as if its rows were not there.
"""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from . import people, report, sql_answer
from .columns import as_arrow, present, valid
from .figures import WITHHELD, Released, Values
from .people import Ids
from .rounding import COUNT_ERROR, nearest_five
from .sql_groups import Grouped
from .sql_plan import Plan, kinds_of

CHECK = True
LAZY_TABLES = True

MAX_GROUPS = 10_000


def check(schema: dict[str, Any], params: dict[str, Any]) -> None:
    sql_answer.check(plan := Plan(params["sql"], kinds_of(schema)))
    for function, name, _ in () if params["exact"] else plan.figures:
        if function == "distinct" and plan.kinds[str(name)] != "person":
            raise ValueError(
                f"A count of the values of `{name}` would be rounded to nothing of use. Group by "
                "it, or count people with count(DISTINCT person)."
            )


def run(tables: Iterator[pa.Table], params: dict[str, Any]) -> dict[str, Any]:
    first = next(tables)
    plan = Plan(params["sql"], kinds_of(people.schema_of(first)))
    rows = Grouped(plan, chain([first], tables), repeats=people.repeats(people.unit(first)))
    sizes = np.bincount(rows.groups, minlength=rows.size)
    heads = sizes if rows.ids is None else people.heads(rows.groups, rows.ids, rows.size)
    large = np.flatnonzero(heads >= params["min_group"])
    warnings = {report.TOO_MANY_GROUPS} if len(large) > MAX_GROUPS else set()
    large = rows.in_order(large)[:MAX_GROUPS]

    # With 16 bits, NumPy's stable sort takes linear time.
    turns = np.full(rows.size, len(large), np.uint16)
    turns[large] = np.arange(len(large))
    order = np.argsort(turns[rows.groups], kind="stable")
    members = np.split(order, np.cumsum(sizes[large]))[:-1]
    released: list[list[Released]] = [[WITHHELD] * len(plan.figures) for _ in members]
    for name in [None, *plan.columns]:
        column = rows.column(name) if name and plan.kinds[name] != "person" else None
        for figures, places, count in zip(released, members, heads[large].tolist(), strict=True):
            for at, figure in _figures(plan, name, column, places, rows.ids, count, params):
                figures[at] = figure
    weighed = {figure.column for figure in plan.figures if figure.function != "distinct"}
    if rows.ids is not None and weighed & people.linked(first):
        for places in members:
            warnings.update(people.unequal(first, weighed, rows.ids[places], params["min_group"]))
    shown, more = sql_answer.answer(plan, rows.keys(large), released, exact=params["exact"])
    return report.result({"rows": shown}, warnings | more)


def _figures(
    plan: Plan,
    name: str | None,
    column: pa.Array | None,
    places: Ids,
    ids: Ids | None,
    heads: int,
    params: dict[str, Any],
) -> Iterator[tuple[int, Released]]:
    """One group's figures of one column, each with its place in the plan."""
    rows, exact, values, numbers = len(places), params["exact"], None, None
    if column is not None:
        values = column.take(as_arrow(places))
        places, rows = places[valid(values)], len(values) - values.null_count
        numeric = plan.kinds[str(name)] in ("integer", "number", "boolean")
        held = present(values)[0] if numeric and rows else np.zeros(rows)
        numbers = Values(held, None if ids is None else ids[places], params["min_group"])
        heads = numbers.people
    for at, figure in enumerate(plan.figures):
        if figure.column != name or heads < params["min_group"]:
            continue
        if numbers and figure.function not in ("count", "distinct"):
            yield at, numbers.figure(figure.function, figure.share, exact=exact)
            continue
        count = rows
        if figure.function == "distinct":
            count = heads if values is None else len(values.drop_null().unique())
        yield at, (count, 0) if exact else (nearest_five(count), COUNT_ERROR)
