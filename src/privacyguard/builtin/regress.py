"""Linear, logistic and Poisson regression. Where people have several rows, errors are by person."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from . import cohort, people, report, terms
from .columns import as_arrow, present
from .figures import Values
from .newton import Peak, climb, in_terms
from .people import Ids
from .rounding import nearest_five
from .sql_plan import condition, kinds_of
from .terms import Design, Matrix, NoFitError

CHECK = True
LAZY_TABLES = True

FEW_CLUSTERS = 50


def check(schema: dict[str, Any], params: dict[str, Any]) -> None:
    name, family = params["target"], params["family"]
    [field] = (field for field in schema["fields"] if field["name"] == name)
    if name in params["covariates"]:
        raise ValueError(f"`{name}` is the target, so it can't be a covariate. Leave it out.")
    if field["type"] == "string" and family in ("gaussian", "poisson"):
        raise ValueError(f"`{name}` is text, and {family} needs numbers. Use family=binomial.")
    if family == "binomial" or field["type"] == "string":
        cohort.check_two_valued(field, "a binomial target")
    if family == "poisson" and field.get("constraints", {}).get("maximum", 1) <= 0:
        raise ValueError(f"`{name}` is never above 0, so it is no count. Use family=gaussian.")
    condition(params["where"], kinds_of(schema))


def run(tables: Iterator[pa.Table], params: dict[str, Any]) -> dict[str, Any]:
    table = cohort.picked(tables, params["where"], [params["target"], *params["covariates"]])
    try:
        return {"result.json": _result(table, params)}
    except NoFitError as refusal:
        return {"result.json": {"rows": [], "people": None, "warnings": [str(refusal)]}}


def _result(table: pa.Table, params: dict[str, Any]) -> dict[str, Any]:
    least, ids, warnings = params["min_group"], people.numbered(table), list[str]()
    if cohort.count(ids) < least:
        raise terms.too_few(least)
    family, outcome, facts = _outcome(table, ids, params)
    kept = cohort.has_all(table, params["covariates"]) & ~np.isnan(outcome)
    gone = cohort.left_out(ids, kept, least, warnings)
    table, outcome = table.take(as_arrow(np.flatnonzero(kept))), outcome[kept]
    ids = people.numbered(table)
    if not Values(outcome, ids, least).hides_everyone:
        raise terms.too_few(least)
    columns, references, idle = terms.columns_of(table, params["covariates"], ids, least)
    made = terms.design(columns, len(table))
    terms.check_rules(made, ids, least, terms=len(made.names))

    rows, notes = fit(made, outcome, family, ids)
    heads = cohort.count(ids)
    if (clustered := heads < len(ids)) and heads < FEW_CLUSTERS:
        notes.append(f"Errors by person can be too small with under {FEW_CLUSTERS} people.")
    result = {"rows": rows, "people": nearest_five(heads), "left_out": gone, "family": family}
    result |= facts | {"reference": references, "clustered": clustered}
    warnings += idle + made.notes + notes + people.unequal(table, [params["target"]], ids, least)
    return result | ({"warnings": warnings} if warnings else {})


def _outcome(
    table: pa.Table, ids: Ids, params: dict[str, Any]
) -> tuple[str, Matrix, dict[str, Any]]:
    """The family, and each row's outcome, which is NaN where it is of no use."""
    name, family = params["target"], params["family"]
    [field] = (field for field in people.fields_of(table) if field["name"] == name)
    column = table[name].combine_chunks()
    if family == "binomial" or (not family and field["type"] != "number"):
        if found := cohort.two_valued(column, field, ids, params["min_group"]):
            is_text = field["type"] == "string"
            return "binomial", found[0], {"outcome": report.shortened(found[1])} if is_text else {}
        if family or field["type"] == "string":
            raise NoFitError(f"`{name}` has more than two values. Keep two with `where`.")
    outcome = np.full(len(table), np.nan)
    if column.null_count < len(column):
        values, held = present(column)
        outcome[held] = values
    if family == "poisson":
        outcome[outcome < 0] = np.nan
    return family or "gaussian", outcome, {}


def fit(
    made: Design, outcome: Matrix, family: str, ids: Ids
) -> tuple[list[dict[str, Any]], list[str]]:
    basis, (rows, size), scales = made.basis, made.basis.shape, made.scales
    if family == "gaussian":
        scale = float(np.abs(outcome).max())
        outcome = outcome / scale
        with np.errstate(all="ignore"):
            scales = scales / scale
        coefficients = basis.T @ outcome
        misses = outcome - basis @ coefficients
        peak = Peak(coefficients, np.eye(size), np.zeros(size))
        covariance, freedom = (
            peak.covariance * (misses @ misses) / (rows - size),
            float(rows - size),
        )
    else:
        start = np.zeros(size)
        if family == "poisson":
            start[0] = np.log((outcome / rows).sum()) / basis[0, 0]
        peak = climb(partial(_likelihood, basis, outcome, family), start)
        misses = outcome - _expected(basis @ peak.coefficients, family)
        covariance, freedom = peak.covariance, math.inf
    if (heads := cohort.count(ids)) < rows:
        with np.errstate(all="ignore"):
            pulls = np.array([np.bincount(ids, column * misses) for column in basis.T])
            small = heads / (heads - 1) * (rows - 1) / (rows - size)
            covariance = peak.covariance @ (pulls @ pulls.T) @ peak.covariance * small
        freedom = heads - 1
    estimates, errors, notes = in_terms(peak, covariance, made.back, scales, made.names)
    return terms.rows_of(made.names, estimates, errors, freedom, ratios=family != "gaussian"), notes


def _expected(scores: Matrix, family: str) -> Matrix:
    with np.errstate(over="ignore"):
        return np.exp(scores) if family == "poisson" else 1 / (1 + np.exp(-scores))


def _likelihood(
    basis: Matrix, outcome: Matrix, family: str, coefficients: Matrix
) -> tuple[float, Matrix, Matrix]:
    scores = basis @ coefficients
    expected = weights = cumulant = _expected(scores, family)
    if family == "binomial":
        weights, cumulant = expected * _expected(-scores, family), np.logaddexp(0, scores)
    height = float(outcome @ scores - cumulant.sum())
    return height, basis.T @ (outcome - expected), (basis.T * weights) @ basis
