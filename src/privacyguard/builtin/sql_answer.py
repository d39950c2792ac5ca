"""From the groups' released figures to a query's rows. Nothing here sees the data."""

import itertools
import sys
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from . import report
from .columns import spelled
from .figures import WITHHELD, Released
from .sql_plan import Plan
from .sql_rows import Rows
from .sql_tree import Node
from .sql_values import ARROW, NUMBERS, Value, finite

_MOST_CORNERS = 6


def answer(
    plan: Plan, keys: list[pa.Array], groups: list[list[Released]], *, exact: bool
) -> tuple[list[dict[str, Any]], set[str]]:
    """`keys` has a column for each key, and `groups` each group's figures. Returns warnings too."""
    # One more, which is never shown, so that the first group to pass adds no work to be timed.
    keys = [pa.concat_arrays([key, pa.nulls(1, key.type)]) for key in keys]
    groups = [*groups, [WITHHELD] * len(plan.figures)]
    columns = {f"key {at}": key for at, key in enumerate(keys)}
    kinds = {f"key {at}": kind for at, kind in enumerate(plan.key_kinds)}
    errors = {}
    for at, figure in enumerate(plan.figures):
        name, (values, bounds) = (
            f"figure {at}",
            ([group[at][i] for group in groups] for i in (0, 1)),
        )
        summed = exact and figure.function == "sum" and plan.kinds[str(figure.column)] != "number"
        kinds[name] = "integer" if summed or figure.function in ("count", "distinct") else "number"
        fits = kinds[name] == "integer" and all(abs(value or 0) < 2**63 for value in values)
        columns[name] = pa.array(values, pa.int64()) if fits else _floats(values)
        errors[name] = _floats(bounds)

    size = len(groups)
    shown = Rows(columns, kinds, size)
    order = [shown.value(node).array(size) for node, _, _ in plan.order]
    places = _sorted(
        size, [*zip(order, plan.order, strict=True), *((key, (0, False, False)) for key in keys)]
    )
    places.remove(size - 1)
    if plan.having:
        passing = shown.passing(plan.having).to_pylist()
        places = [place for place in places if passing[place]]

    table: dict[str, list[Any]] = {}
    for name, node in plan.outputs.items():
        table[name] = _plain(found := shown.value(node), size)
        if not exact and found.kind in NUMBERS and (used := sorted(_figures_in(node))):
            table[f"error:{name}"] = _error(node, found, used, columns, errors, kinds)
    rows, room = list[dict[str, Any]](), report.MAX_BYTES
    for place in places[plan.first : plan.end]:
        row = {name: values[place] for name, values in table.items()}
        if (room := room - report.size(row)) < 0:
            return rows, {f"Only the first {len(rows):,} rows fit in the result."}
        rows.append(row)
    return rows, set()


def check(plan: Plan) -> None:
    answer(plan, [pa.array([], ARROW[kind]) for kind in plan.key_kinds], [], exact=False)


def _floats(values: list[Any]) -> pa.Array:
    return finite(
        pa.array([None if value is None else float(value) for value in values], pa.float64())
    )


def _sorted(size: int, ways: list[tuple[pa.Array, Any]]) -> list[int]:
    places = list(range(size))
    for column, (_, descending, nulls_first) in reversed(ways):
        values = column.to_pylist()
        held = sorted(
            (p for p in places if values[p] is not None), key=values.__getitem__, reverse=descending
        )
        nulls = [place for place in places if values[place] is None]
        places = nulls + held if nulls_first else held + nulls
    return places


def _plain(found: Value, size: int) -> list[Any]:
    values = [report.shortened(value) for value in spelled(found.array(size))]
    whole = found.kind == "integer"
    return [int(v) if whole and v is not None and abs(v) < 2**63 else v for v in values]


def _figures_in(node: Node) -> set[str]:
    own = {node.value} if node.op == "column" and node.value.startswith("figure") else set()
    return own.union(*map(_figures_in, node.args))


def _error(
    node: Node,
    found: Value,
    used: list[str],
    columns: dict[str, pa.Array],
    errors: dict[str, pa.Array],
    kinds: dict[str, str],
) -> list[Any]:
    """Of an expression: the most that it moves when each figure goes to an end of its error."""
    size = len(errors[used[0]])
    if node.op == "column":
        return _plain(found._replace(data=errors[node.value]), size)
    if len(used) > _MOST_CORNERS:
        return [None] * size
    moves = []
    for signs in itertools.product((-1.0, 1.0), repeat=len(used)):
        ends = {
            name: finite(
                pc.add(
                    columns[name].cast(pa.float64(), safe=False), pc.multiply(errors[name], sign)
                )
            )
            for name, sign in zip(used, signs, strict=True)
        }
        moved = Rows(columns | ends, kinds, size).value(node)
        gaps = finite(pc.abs(pc.subtract(moved.floats(), found.floats())))
        moves.append(moved._replace(data=gaps).array(size).to_pylist())
    most = (None if None in each else max(each) for each in zip(*moves, strict=True))
    return [value and min(float(f"{value * 1.005:.3g}"), sys.float_info.max) for value in most]
