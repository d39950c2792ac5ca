"""A consumer's own SELECT, for groups of at least `min_group` people.

A smaller group leaves no trace: the result has the same bytes as if its rows were not there.
"""

from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from . import people, report, sql_answer, threads
from .columns import as_arrow, present, valid
from .figures import WITHHELD, Released, Values
from .people import Ids
from .rounding import COUNT_ERROR, nearest_five
from .sql_groups import Grouped
from .sql_plan import Plan, kinds_of

CHECK = True
LAZY_TABLES = True
MIXED_PIECES = True
PICKS_COLUMNS = True

MAX_GROUPS = 10_000
_FEW_GROUPS = 12


def check(schema: dict[str, Any], params: dict[str, Any]) -> None:
    sql_answer.check(plan := Plan(params["sql"], kinds_of(schema)))
    for function, name, _ in () if params["exact"] else plan.figures:
        if function == "distinct" and plan.kinds[str(name)] != "person":
            raise ValueError(
                f"A count of the values of `{name}` would be rounded to nothing of use. Group by "
                "it, or count people with count(DISTINCT person)."
            )


def columns(schema: dict[str, Any], params: dict[str, Any]) -> dict[str, bool]:
    """Text that is only grouped by comes as codes, which is much quicker."""
    plan = Plan(params["sql"], kinds_of(schema))
    bare = [key for key in plan.keys if key.op == "column"]
    nodes = [node for node in (*plan.keys, plan.where) if node and node not in bare]
    for node in nodes:
        nodes += node.args
    plain = [*plan.columns, *(node.value for node in nodes if node.op == "column")]
    return {key.value: plan.kinds[key.value] == "string" for key in bare} | dict.fromkeys(
        plain, False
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

    members = _members(rows.groups, large, sizes)
    released: list[list[Released]] = [[WITHHELD] * len(plan.figures) for _ in members]

    def fill(name: str | None, column: pa.Array | None, group: int) -> None:
        count = int(heads[large[group]])
        for at, figure in _figures(plan, name, column, members[group], rows.ids, count, params):
            released[group][at] = figure

    for name in [None, *plan.columns]:
        column = rows.column(name) if name and plan.kinds[name] != "person" else None
        threads.each(partial(fill, name, column), range(len(members)))
    weighed = {figure.column for figure in plan.figures if figure.function != "distinct"}
    if rows.ids is not None and weighed & people.linked(first):
        for places in members:
            warnings.update(people.unequal(first, weighed, rows.ids[places], params["min_group"]))
    shown, more = sql_answer.answer(plan, rows.keys(large), released, exact=params["exact"])
    return report.result({"rows": shown}, warnings | more)


def _members(groups: Ids, large: Ids, sizes: Ids) -> list[Ids]:
    """Where each large group's rows are."""
    if len(large) <= _FEW_GROUPS:
        return threads.each(lambda group: np.flatnonzero(groups == group), large)
    # With 16 bits, NumPy's stable sort takes linear time.
    turns = np.full(len(sizes), len(large), np.uint16)
    turns[large] = np.arange(len(large))
    return np.split(np.argsort(turns[groups], kind="stable"), np.cumsum(sizes[large]))[:-1]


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
        values = pc.take(column, as_arrow(places), boundscheck=False)
        if values.null_count:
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
