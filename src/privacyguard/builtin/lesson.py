"""What a learner is given, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .features import Feature, Floats
from .graph import Graph
from .people import Ids
from .targets import Classes, Target

Scores = NDArray[Any]  # Rows by the target's width.


@dataclass(frozen=True)
class Lesson:
    """Some rows. `inputs` is inputs by rows, and its last input is a constant 1."""

    features: list[Feature]
    target: Target
    inputs: Floats
    wanted: NDArray[Any]
    people: Ids

    def rows(self, kept: NDArray[np.bool_]) -> "Lesson":
        inputs = np.ascontiguousarray(self.inputs[:, kept])
        return replace(self, inputs=inputs, wanted=self.wanted[kept], people=self.people[kept])


@dataclass(frozen=True)
class Model:
    scores: Callable[[Floats], Scores]
    write: Callable[[Graph], str]  # Adds itself, and names its scores.
    facts: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    features: list[Feature] | None = None  # If it takes only some of the lesson's.


# Takes a level, from 0. Each gives a coarser model, and in the end one that predicts one thing.
Learner = Callable[[Lesson, int], Model]


def narrowed(lesson: Lesson, halvings: int, learn: Callable[[Lesson], Model]) -> Model:
    """A model of the most telling columns, whose inputs are fewer by so many halvings."""
    if not halvings:
        return learn(lesson)
    ends = np.cumsum([feature.width for feature in lesson.features])
    spans = np.split(np.arange(ends[-1]), ends[:-1])
    strengths = _strengths(lesson)
    room, kept = int(ends[-1]) >> halvings, []
    for at in sorted(range(len(spans)), key=lambda at: -strengths[spans[at]].sum()):
        if len(spans[at]) <= room:
            room -= len(spans[at])
            kept.append(at)
    if not kept:
        return _constant(lesson)
    features = [lesson.features[at] for at in sorted(kept)]
    places = np.concatenate([*(spans[at] for at in sorted(kept)), ends[-1:]])
    model = learn(replace(lesson, features=features, inputs=lesson.inputs[places]))
    return replace(model, scores=lambda inputs: model.scores(inputs[places]), features=features)


def _outcomes(lesson: Lesson) -> NDArray[Any]:
    outcomes = lesson.wanted[:, None]
    if isinstance(lesson.target, Classes):
        outcomes = outcomes == np.arange(lesson.target.width)
    return outcomes.astype(np.float32)


def _strengths(lesson: Lesson) -> NDArray[Any]:
    """Each input's squared correlation with the target, less what chance would give."""
    outcomes, inputs = _outcomes(lesson), lesson.inputs[:-1]
    outcomes -= outcomes.mean(axis=0)
    shared = ((inputs @ outcomes / len(outcomes)) ** 2).sum(axis=1)
    whole = np.maximum(inputs.var(axis=1) * outcomes.var(axis=0).sum(), 1e-12)
    strengths: NDArray[Any] = shared / whole - 1 / len(np.unique(lesson.people))
    return strengths


def _constant(lesson: Lesson) -> Model:
    usual = _outcomes(lesson).mean(axis=0)
    if isinstance(lesson.target, Classes):
        usual = np.log(usual)
    first = min(lesson.features, key=lambda feature: feature.width)
    return Model(
        lambda inputs: np.tile(usual, (inputs.shape[1], 1)),
        lambda graph: graph.affine(graph.encoded(), np.zeros((len(usual), first.width)), usual),
        features=[first],
    )
