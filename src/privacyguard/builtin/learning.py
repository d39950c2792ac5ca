"""What every training program does around its learner: split, encode, score and export."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from .features import Feature, Floats, encode, fit
from .graph import Graph
from .targets import Classes, Quantity, Target, fit_classes, fit_quantity


@dataclass(frozen=True)
class Lesson:
    """The training rows. `inputs` is inputs by rows, and its last input is a constant 1."""

    features: list[Feature]
    target: Target
    inputs: Floats
    wanted: NDArray[Any]


@dataclass(frozen=True)
class Model:
    predict: Callable[[Floats], NDArray[Any]]  # From inputs, to what the target's `encode` gives.
    write: Callable[[Graph], str]  # Adds itself, and names its scores: rows by the target's width.
    facts: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def learn(
    table: pa.Table,
    params: dict[str, Any],
    learner: Callable[[Lesson], Model],
    splitter: np.random.Generator,
    *,
    regression: bool = False,
    onehot: bool = True,
    banded: bool = False,
) -> dict[str, Any]:
    """The program's files. Where the data can give no model, a result that says why."""
    name, min_group = params["target"], params["min_group"]
    training, held_out = _split(table.filter(table[name].is_valid()), params, splitter)
    measure = Quantity.measure if regression else Classes.measure
    result: dict[str, Any] = {measure: None, "rows": table.num_rows}

    labels = training[name].combine_chunks()
    target, warnings = (fit_quantity if regression else fit_classes)(labels, min_group)
    if target is None:
        subject = f"{name} has fewer than" if regression else f"No value of {name} has"
        return _no_model(result, f"{subject} {min_group} training rows", [])
    if isinstance(target, Classes):
        training = _rows(training, np.flatnonzero(target.encode(labels) >= 0))
    features, left_out = fit(training, name, onehot=onehot, min_group=min_group, banded=banded)
    if not features:
        return _no_model(result, "No column can serve as an input", left_out)

    inputs, wanted = encode(features, training), target.encode(training[name].combine_chunks())
    model = learner(Lesson(features, target, inputs, wanted))
    if held_out.num_rows:
        inputs, wanted = encode(features, held_out), target.encode(held_out[name].combine_chunks())
    else:
        warnings.append(
            f"The holdout would have fewer than {min_group} rows, so `{measure}` is measured on "
            "the training rows, and flatters the model."
        )
    result |= {measure: target.score(model.predict(inputs), wanted)} | model.facts
    if result[measure] is None:
        warnings.append(f"The target is the same in every scored row, so there is no `{measure}`.")
    if warnings := warnings + model.warnings + left_out:
        result["warnings"] = warnings
    graph = Graph(features)
    return {"result.json": result, "model.onnx": graph.finish(model.write(graph), target)}


def _no_model(result: dict[str, Any], cause: str, notes: list[str]) -> dict[str, Any]:
    problem = f"{cause}, so there is no model. Use more datasets, or another target."
    return {"result.json": result | {"warnings": [problem, *notes]}}


def _split(
    table: pa.Table, params: dict[str, Any], random: np.random.Generator
) -> tuple[pa.Table, pa.Table]:
    held = int(table.num_rows * params["holdout"])
    # The accuracy on a handful of rows would tell their labels.
    if held < params["min_group"]:
        held = 0
    order = random.permutation(table.num_rows)
    return _rows(table, order[held:]), _rows(table, order[:held])


def _rows(table: pa.Table, places: NDArray[np.int64]) -> pa.Table:
    # From the buffer, since handing Arrow a NumPy array makes it import pandas.
    return table.take(pa.Array.from_buffers(pa.int64(), len(places), [None, pa.py_buffer(places)]))
