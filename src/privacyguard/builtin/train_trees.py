"""Trains boosted trees to predict one column from the others, and returns them as ONNX."""

from collections import defaultdict
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from .features import Bands, common_values, constraints_of, places_among
from .graph import ML, Graph
from .learning import Lesson, Model, learn
from .targets import is_numeric

# Together these keep a model within its output.
MAX_TREES = 2000
MAX_LEAVES = 31
MIN_LEAF = 5  # Smaller leaves fit noise, whatever `min_group` allows.


def run(table: pa.Table, params: dict[str, Any]) -> dict[str, Any]:
    splitter, sampler = np.random.default_rng(params["seed"]).spawn(2)
    regression = _is_quantity(table, params["target"], params["min_group"])
    learner = partial(_train, params, int(sampler.integers(2**32)))
    return learn(table, params, learner, splitter, regression=regression, banded=True)


def _is_quantity(table: pa.Table, target: str, min_group: int) -> bool:
    """Numbers are classes if the schema lists them, or if nearly all are one of two."""
    column = table[target].combine_chunks().drop_null()
    if not is_numeric(column) or constraints_of(table)[target].get("enum"):
        return False
    pair = common_values(column, min_group)[:2]
    return len(pair) < 2 or bool((places_among(pair, column) < 0).sum() >= min_group)


def _train(params: dict[str, Any], seed: int, lesson: Lesson) -> Model:
    from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

    width = lesson.target.width
    rounds = min(params["trees"], MAX_TREES // width)
    # A lone class is learnt as the number 0, since the classifier needs two.
    booster = HistGradientBoostingRegressor if width == 1 else HistGradientBoostingClassifier
    estimator = booster(
        max_iter=rounds,
        max_leaf_nodes=MAX_LEAVES,
        min_samples_leaf=max(params["min_group"], MIN_LEAF),
        l2_regularization=1.0,
        early_stopping=False,
        random_state=seed,
    ).fit(lesson.inputs[:-1].T, lesson.wanted)
    warnings = []
    if rounds < params["trees"]:
        warnings.append(f"Each class has {rounds} trees, since a model holds {MAX_TREES} at most.")
    return Model(
        lambda inputs: estimator.predict(inputs[:-1].T),
        partial(_write, estimator, lesson),
        warnings=warnings,
    )


def _write(estimator: Any, lesson: Lesson, graph: Graph) -> str:
    """scikit-learn has no public view of these trees, so this reads two private attributes."""
    inputs = [feature for feature in lesson.features for _ in range(feature.width)]
    first = int(lesson.target.width == 2)  # Of two classes only the second is scored, against 0.
    trees = [
        (score, predictor.nodes)
        for predictors in estimator._predictors
        for score, predictor in enumerate(predictors, first)
    ]
    lists: defaultdict[str, list[Any]] = defaultdict(list)

    def add(prefix: str, **values: Any) -> None:
        for name, value in values.items():
            lists[f"{prefix}_{name}"].append(value)

    keys = ["is_leaf", "value", "feature_idx", "num_threshold", "missing_go_to_left"]
    for tree, (score, nodes) in enumerate(trees):
        for node, fields in enumerate(nodes[[*keys, "left", "right"]].tolist()):
            is_leaf, value, place, threshold, missing_left, left, right = fields
            if is_leaf:
                add("target", treeids=tree, nodeids=node, ids=score, weights=value)
            elif isinstance(feature := inputs[place], Bands):
                threshold = feature.edge(threshold)
            add("nodes", treeids=tree, nodeids=node, modes="LEAF" if is_leaf else "BRANCH_LEQ")
            add("nodes", featureids=place, values=threshold, truenodeids=left, falsenodeids=right)
            add("nodes", missing_value_tracks_true=missing_left)
    return graph.apply(
        "TreeEnsembleRegressor",
        graph.encoded(),
        domain=ML,
        n_targets=lesson.target.width,
        base_values=[0.0] * first + np.ravel(estimator._baseline_prediction).tolist(),
        **lists,
    )
