"""Curves, the log-rank test and a Cox model of the time to an event, with one row a person."""

import math
from collections.abc import Iterator
from datetime import date
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from . import cohort, hazards, people, report, terms
from .columns import as_arrow, distinct, present
from .newton import climb, in_terms
from .people import Ids
from .rounding import nearest_five
from .sql_plan import condition, kinds_of
from .sql_times import DAY
from .terms import Matrix, NoFitError

CHECK = True
LAZY_TABLES = True

MAX_GROUPS, MAX_STEPS = 20, 500
_DATES = ("date", "datetime")
_COLUMNS = {
    **{"time": ("integer", "number"), "event": ("boolean", "integer", "string")},
    **{
        "start": _DATES,
        "end": _DATES,
        "group_by": ("string", "boolean", "integer", "number", "date"),
    },
}
_NOTHING: dict[str, Any] = {"rows": [], "curve": [], "log_rank_p": None, "people": None}


def check(schema: dict[str, Any], params: dict[str, Any]) -> None:
    fields = {field["name"]: field for field in people.own_fields(schema)}
    given = {key for key in ("time", "event", "start", "end", "until") if params[key]}
    if given not in ({"time", "event"}, {"start", "end", "until"}):
        raise ValueError("Give `time` and `event`, or else `start`, `end` and `until`.")
    for key, kinds in _COLUMNS.items():
        if params[key] and fields.get(params[key], {}).get("type") not in kinds:
            fitting = [name for name, field in fields.items() if field["type"] in kinds]
            raise ValueError(
                f"Parameter `{key}` needs a column of type {' or '.join(kinds)}, and "
                f"`{params[key][:80]}` is none. Choose from: {', '.join(fitting[:20]) or 'none'}."
            )
    if params["event"]:
        cohort.check_two_valued(fields[params["event"]], "the `event`")
    elif params["start"] == params["end"]:
        raise ValueError("`start` and `end` are one column. Name the event's date in `end`.")
    elif fields.get(params["until"], {}).get("type") not in _DATES:
        _day(params["until"])
    for name in {params["time"], params["event"]}.intersection(params["covariates"]):
        raise ValueError(f"`{name}` is the outcome, so it can't be a covariate. Leave it out.")
    condition(params["where"], kinds_of(schema))


def run(tables: Iterator[pa.Table], params: dict[str, Any]) -> dict[str, Any]:
    first = next(tables)
    names = [params[key] for key in (*_COLUMNS, "until") if params[key] in first.column_names]
    table = cohort.picked(chain([first], tables), params["where"], [*names, *params["covariates"]])
    try:
        return {"result.json": _result(table, params)}
    except NoFitError as refusal:
        return {"result.json": _NOTHING | {"warnings": [str(refusal)]}}


def _result(table: pa.Table, params: dict[str, Any]) -> dict[str, Any]:
    least, by, warnings = params["min_group"], params["group_by"], list[str]()
    too_few = NoFitError(
        f"There are too few events: a curve needs {least}. Use a wider `where`, or fewer groups."
    )
    if len(table) < least:
        raise too_few
    table = _earliest(table, params["start"] or params["time"])
    labels: list[Any] = [None]
    groups = np.zeros(len(table), np.int64)
    if by:
        labels, groups = distinct(table[by].combine_chunks())
    # People of a small group are not even counted as left out.
    table = table.take(as_arrow(large := np.flatnonzero(np.bincount(groups)[groups] >= least)))
    if not len(table):
        raise too_few
    times, events, facts = _followed(table, params)
    kept = (
        cohort.has_all(table, params["covariates"] + [by] * bool(by)) & (times >= 0) & (events >= 0)
    )
    gone = cohort.left_out(np.arange(len(table)), kept, least, warnings)
    groups = groups[large]
    sizes = np.bincount(groups[kept], minlength=len(labels))
    shown = sorted(np.flatnonzero(sizes >= least).tolist(), key=lambda group: labels[group])
    if len(shown) > MAX_GROUPS:
        raise NoFitError(f"`{by}` has over {MAX_GROUPS} groups. Keep fewer with `where`.")
    kept &= np.isin(groups, shown)
    turns = np.zeros(len(labels), np.int64)
    turns[shown] = np.arange(len(shown))
    times, died, groups = times[kept], events[kept] == 1, turns[groups[kept]]
    if died.sum() < least:
        raise too_few

    curves = _curves(times, died, groups, [labels[group] for group in shown], least, warnings)
    chance = hazards.log_rank(times, died, groups, len(shown)) if len(shown) > 1 else None
    result = _NOTHING | {"curve": curves, "log_rank_p": chance, "people": nearest_five(len(times))}
    result |= {"events": nearest_five(int(died.sum())), "left_out": gone} | facts
    try:
        if params["covariates"]:
            result |= _cox(
                table.take(as_arrow(np.flatnonzero(kept))), times, died, params, warnings
            )
    except NoFitError as refusal:
        warnings.append(str(refusal))
    return result | ({"warnings": warnings} if warnings else {})


def _earliest(table: pa.Table, name: str) -> pa.Table:
    ids = people.numbered(table)
    order = np.lexsort((_numbers(table[name], whole_days=False), ids))  # NaN sorts last.
    return table.take(as_arrow(order[np.diff(ids[order], prepend=-1) != 0]))


def _followed(table: pa.Table, params: dict[str, Any]) -> tuple[Matrix, Matrix, dict[str, Any]]:
    """Each person's time and event, either of which is NaN or negative where it is of no use."""
    if name := params["event"]:
        [field] = (field for field in people.fields_of(table) if field["name"] == name)
        column, ids = table[name].combine_chunks(), np.arange(len(table))
        if (found := cohort.two_valued(column, field, ids, params["min_group"])) is None:
            raise NoFitError(f"`{name}` has more than two values. Keep two with `where`.")
        facts = {"outcome": report.shortened(found[1])} if field["type"] == "string" else {}
        return _numbers(table[params["time"]]), found[0], facts
    start, end, until = (
        _numbers(table[params["start"]]),
        _numbers(table[params["end"]]),
        params["until"],
    )
    is_column = until in table.column_names and pa.types.is_temporal(table[until].type)
    last = _numbers(table[until]) if is_column else np.full(len(table), _day(until))
    died = (end <= last) | (np.isnan(last) & ~np.isnan(end))
    return np.where(died, end, last) - start, died.astype(np.float64), {}


def _curves(
    times: Matrix,
    died: hazards.Flags,
    groups: Ids,
    labels: list[Any],
    least: int,
    warnings: list[str],
) -> list[dict[str, Any]]:
    points = []
    for group, label in enumerate(labels):
        own = groups == group
        step = max(least, math.ceil(died[own].sum() * len(labels) / MAX_STEPS))
        steps = hazards.curve(times[own], died[own], step)
        if not steps:
            warnings.append(f"The group {report.shortened(label)} has too few events for a curve.")
        points += [
            {
                "group": report.shortened(label),
                "time": time,
                "survival": left,
                "at_risk": nearest_five(at_risk),
            }
            for time, left, at_risk in steps
        ]
    return points


def _cox(
    table: pa.Table, times: Matrix, died: hazards.Flags, params: dict[str, Any], warnings: list[str]
) -> dict[str, Any]:
    ids, least = np.arange(len(table)), params["min_group"]
    columns, references, idle = terms.columns_of(table, params["covariates"], ids, least)
    made = terms.design(columns, len(table))
    names = made.names[1:]  # The baseline hazard takes the intercept's place.
    terms.check_rules(made, ids, least, terms=len(names))
    warnings += idle + made.notes
    if not names:
        return {}
    peak = climb(hazards.cox(made.basis[:, 1:], times, died), np.zeros(len(names)))
    estimates, errors, notes = in_terms(
        peak, peak.covariance, made.back[1:, 1:], made.scales[1:], names
    )
    warnings += notes
    return {
        "rows": terms.rows_of(names, estimates, errors, math.inf, ratios=True),
        "reference": references,
    }


def _numbers(chunks: pa.ChunkedArray, *, whole_days: bool = True) -> Matrix:
    """Dates are days since 1970."""
    column, numbers = chunks.combine_chunks(), np.full(len(chunks), np.nan)
    if is_time := pa.types.is_temporal(column.type):
        column = column.cast(pa.timestamp("us")).cast(pa.int64())
    if column.null_count < len(column):
        values, held = present(column)
        numbers[held] = values // DAY if is_time and whole_days else values
    return numbers


def _day(text: str) -> int:
    try:
        return (date.fromisoformat(text) - date(1970, 1, 1)).days
    except ValueError:
        raise ValueError(
            "Parameter `until` needs a date such as 2025-12-31, or a column of dates."
        ) from None
