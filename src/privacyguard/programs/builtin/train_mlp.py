"""Trains a neural network to predict one column from the others, and returns it as ONNX."""

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from .features import MAX_VALUES, Feature, common_values, encode, fit, places_among, signs
from .graph import Graph
from .network import Network, train


def run(table: pa.Table, params: dict[str, Any]) -> dict[str, Any]:
    target, min_group = params["target"], params["min_group"]
    splitter, *starts = np.random.default_rng(params["seed"]).spawn(1 + params["instances"])
    training, held_out = _split(table.filter(table[target].is_valid()), params, splitter)

    classes, warnings = _classes(training[target].combine_chunks(), min_group)
    wanted = places_among(classes, training[target].combine_chunks())
    training, wanted = _rows(training, np.flatnonzero(wanted >= 0)), wanted[wanted >= 0]
    onehot = params["encoding"] == "onehot"
    features, left_out = fit(training, target, onehot=onehot, min_group=min_group)
    result = {"accuracy": None, "rows": table.num_rows, "epochs": 0}
    if not classes or not features:
        cause = "No column can serve as an input"
        if not classes:
            cause, left_out = f"No value of {target} has {min_group} training rows", []
        problem = f"{cause}, so there is no model. Use more datasets, or another target."
        return {"result.json": result | {"warnings": [problem, *left_out]}}

    inputs = encode(features, training)
    targets = signs(wanted, len(classes))
    until = {"epochs": params["epochs"], "desired_error": params["desired_error"]}
    networks = (train(inputs, targets, params["hidden"], random=start, **until) for start in starts)
    network = min(networks, key=lambda trained: trained.error)

    if held_out.num_rows:
        inputs = encode(features, held_out)
        wanted = places_among(classes, held_out[target].combine_chunks())
    else:
        warnings.append(
            f"The holdout would have fewer than {min_group} rows, so `accuracy` is measured on "
            "the training rows, and flatters the model."
        )
    result["accuracy"] = float(np.mean(network.predict(inputs) == wanted))
    result["epochs"] = network.epochs
    if warnings or left_out:
        result["warnings"] = warnings + left_out
    return {"result.json": result, "model.onnx": _export(network, features, classes)}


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


def _classes(labels: pa.Array, min_group: int) -> tuple[list[Any], list[str]]:
    classes = sorted(common_values(labels, min_group)[:MAX_VALUES])
    warnings = []
    if (places_among(classes, labels) < 0).any():
        warnings.append(
            f"Some classes are never predicted: the model has at most {MAX_VALUES}, each with a "
            f"short name and at least {min_group} training rows."
        )
    if len(classes) == 1:
        warnings.append("The target has one class to learn, so the model always predicts that.")
    return classes, warnings


def _export(network: Network, features: list[Feature], classes: list[Any]) -> bytes:
    graph = Graph(features)
    values = graph.encoded()
    for depth, layer in enumerate(network.layers):
        if depth:
            values = graph.apply("Tanh", values)
        weights, bias = graph.constant(layer[:, :-1].T), graph.constant(layer[:, -1])
        values = graph.apply("Gemm", values, weights, bias)
    return graph.classifier(values, classes)
