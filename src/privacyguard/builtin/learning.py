"""What every training program does around its learner: split, encode, score and export."""

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from . import people
from .features import Feature, encode, fit
from .graph import Graph
from .lesson import Learner, Lesson
from .overfit import restrained
from .targets import Classes, Quantity, Target, fit_classes, fit_quantity


def learn(
    table: pa.Table,
    params: dict[str, Any],
    learner: Learner,
    splitter: np.random.Generator,
    *,
    regression: bool = False,
    onehot: bool = True,
    banded: bool = False,
) -> dict[str, Any]:
    """The program's files. Where the data can give no model, a result that says why."""
    name, min_group, noun = params["target"], params["min_group"], people.noun(people.unit(table))
    training, held_out = _split(table.filter(table[name].is_valid()), params, splitter)
    measure = Quantity.measure if regression else Classes.measure
    result: dict[str, Any] = {measure: None, "rows": table.num_rows}

    labels, ids = training[name].combine_chunks(), people.numbered(training)
    target, warnings = (
        fit_quantity(labels, ids, min_group)
        if regression
        else fit_classes(labels, ids, min_group, noun)
    )
    if target is None:
        subject = f"{name} has fewer than" if regression else f"No value of {name} has"
        return _no_model(result, f"{subject} {min_group} training {noun}", [])
    if isinstance(target, Classes):
        training = _rows(training, np.flatnonzero(target.encode(labels) >= 0))
    features, left_out = fit(training, name, onehot=onehot, min_group=min_group, banded=banded)
    if not features:
        return _no_model(result, "No column can serve as an input", left_out)

    lesson, scored = (_lesson(rows, name, features, target) for rows in (training, held_out))
    model, level = restrained(learner, lesson, scored, params["max_overfit"], splitter)
    if not held_out.num_rows:
        scored = lesson
        warnings.append(
            f"The holdout would have fewer than {min_group} {noun}, so `{measure}` is measured on "
            "the training rows, and flatters the model."
        )
    if level:
        warnings.append(
            f"The model is coarser than asked for, since a finer one scored over "
            f"{params['max_overfit']:g} better on its own rows than on unseen {noun}."
        )
    result |= {measure: target.score(model.scores(scored.inputs), scored.wanted)} | model.facts
    if result[measure] is None:
        warnings.append(f"The target is the same in every scored row, so there is no `{measure}`.")
    if warnings := warnings + model.warnings + left_out:
        result["warnings"] = warnings
    graph = Graph(model.features or features)
    return {"result.json": result, "model.onnx": graph.finish(model.write(graph), target)}


def _lesson(rows: pa.Table, name: str, features: list[Feature], target: Target) -> Lesson:
    wanted = target.encode(rows[name].combine_chunks())
    return Lesson(features, target, encode(features, rows), wanted, people.numbered(rows))


def _no_model(result: dict[str, Any], cause: str, notes: list[str]) -> dict[str, Any]:
    problem = f"{cause}, so there is no model. Use more datasets, or another target."
    return {"result.json": result | {"warnings": [problem, *notes]}}


def _split(
    table: pa.Table, params: dict[str, Any], random: np.random.Generator
) -> tuple[pa.Table, pa.Table]:
    """All of a person's rows go to one side."""
    ids = people.numbered(table)
    everyone = int(ids.max(initial=-1)) + 1
    held = int(everyone * params["holdout"])
    # The accuracy on a handful of people would tell their labels.
    if held < params["min_group"]:
        held = 0
    turns = np.argsort(random.permutation(everyone))[ids]
    order, cut = np.argsort(turns, kind="stable"), np.count_nonzero(turns < held)
    return _rows(table, order[cut:]), _rows(table, order[:cut])


def _rows(table: pa.Table, places: NDArray[np.int64]) -> pa.Table:
    # From the buffer, since handing Arrow a NumPy array makes it import pandas.
    return table.take(pa.Array.from_buffers(pa.int64(), len(places), [None, pa.py_buffer(places)]))
