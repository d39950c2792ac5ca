"""A multilayer perceptron, trained by full-batch iRPROP- with the FANN library's defaults.

Arrays are float32 and hold neurons by rows, so each neuron's values are contiguous. A last neuron
of constant 1 folds the bias into the product.
"""

from dataclasses import dataclass
from itertools import pairwise
from math import ceil

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float32]

STEEPNESS = 0.5  # The symmetric sigmoid is tanh(STEEPNESS * x).
FIRST_WEIGHT, MAX_WEIGHT = 0.1, 1500.0
FIRST_STEP, MIN_STEP, MAX_STEP = 0.1, 0.0001, 50.0
GROW, SHRINK = 1.2, 0.5
SATURATED = 0.98  # The derivative is taken no further out, so that no neuron stops learning.
MAX_MISS = 1.9999998  # An output can miss by 2, where the error function is infinite.
BLOCK = 6144  # The most rows at a time, so that the buffers stay in the cache.
LINE = 16  # Floats in a cache line.
_ONE, _TWO = np.array(1, np.float32), np.array(2, np.float32)  # Made once, not in each call.


@dataclass(frozen=True)
class Network:
    layers: list[Floats]  # Each is outputs by inputs, with the bias last and the steepness in it.
    error: float
    epochs: int

    def scores(self, inputs: Floats) -> Floats:
        """Rows by outputs."""
        values = inputs[:-1]
        for layer in self.layers:
            values = layer[:, :-1] @ values + layer[:, -1:]
            # Outputs are compared before the sigmoid, which rounds large ones to a tie.
            sums, values = values, np.tanh(values)
        return sums.T


def train(
    inputs: Floats,
    targets: Floats,
    hidden: list[int],
    *,
    epochs: int,
    desired_error: float,
    random: np.random.Generator,
) -> Network:
    """Fits `targets`, of -1 and 1. The last of `inputs` is the constant 1."""
    sizes = [len(inputs) - 1, *hidden, len(targets)]
    shapes = [(after, before + 1) for before, after in pairwise(sizes)]
    count = sum(rows * columns for rows, columns in shapes)
    weights = random.uniform(-FIRST_WEIGHT, FIRST_WEIGHT, count).astype(np.float32)
    steps = np.full_like(weights, FIRST_STEP)
    steep, slopes, block_slopes, previous = np.zeros((4, count), np.float32)
    layers, layer_slopes = _split(steep, shapes), _split(block_slopes, shapes)
    blocks = [(inputs[:, span], targets[:, span]) for span in _spans(inputs.shape[1])]
    buffers = {rows: _Buffers(sizes[1:], rows) for rows in {block.shape[1] for block, _ in blocks}}

    epoch = 0
    while True:
        np.multiply(weights, STEEPNESS, out=steep)
        slopes.fill(0)
        squares = 0.0
        for block, wanted in blocks:
            squares += buffers[block.shape[1]].backpropagate(layers, block, wanted, layer_slopes)
            slopes += block_slopes
        # FANN halves each miss, since a symmetric output spans 2.
        error = squares / 4 / targets.size
        if epoch == epochs or error <= desired_error:
            return Network(layers, error, epoch)
        _step(weights, steps, np.sign(slopes), previous)
        epoch += 1


def _spans(rows: int) -> list[slice]:
    """As few blocks as may be, of about one size, in whole cache lines."""
    size = min(BLOCK, LINE * ceil(rows / ceil(rows / BLOCK) / LINE))
    return [slice(at, at + size) for at in range(0, rows, size)]


def _split(flat: Floats, shapes: list[tuple[int, int]]) -> list[Floats]:
    """Views of one array, so that a step updates every layer at once."""
    ends = np.cumsum([rows * columns for rows, columns in shapes])
    parts = np.split(flat, ends[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def _step(weights: Floats, steps: Floats, signs: Floats, previous: Floats) -> None:
    """iRPROP-: a step grows while its slope keeps its sign. At a turn it shrinks, and waits."""
    turned = signs * previous < 0
    np.maximum(steps, MIN_STEP, out=steps)
    steps *= np.where(turned, np.float32(SHRINK), np.float32(GROW))
    np.minimum(steps, MAX_STEP, out=steps)
    np.multiply(signs, ~turned, out=previous)
    weights += previous * steps
    weights.clip(-MAX_WEIGHT, MAX_WEIGHT, out=weights)


def _ones(neurons: int, rows: int) -> Floats:
    """It starts on a cache line, which NumPy's own arrays don't, so that no load spans two."""
    room = np.ones(neurons * rows + LINE, np.float32)
    start = -room.ctypes.data // room.itemsize % LINE
    return room[start : start + neurons * rows].reshape(neurons, rows)


class _Buffers:
    """Room for one block's pass, made once: allocating it would cost more than the arithmetic."""

    def __init__(self, sizes: list[int], rows: int) -> None:
        self.values = [_ones(size + 1, rows) for size in sizes]
        self.neurons = [values[:-1] for values in self.values]
        self.errors = [_ones(size, rows) for size in sizes]
        self.spare = _ones(sizes[-1], rows)
        # NumPy's `minimum` is quicker against an array than against a number, and than `clip`.
        self.saturated = _ones(max(sizes), rows)
        self.saturated *= SATURATED**2

    def backpropagate(
        self, layers: list[Floats], inputs: Floats, targets: Floats, slopes: list[Floats]
    ) -> float:
        """Returns the sum of squared misses, and fills `slopes` with each weight's way downhill.

        Only a slope's sign is used, so constant factors are left out.
        """
        sources = [inputs, *self.values]
        for layer, source, neurons in zip(layers, sources, self.neurons, strict=False):
            np.matmul(layer, source, out=neurons)
            np.tanh(neurons, out=neurons)

        misses = np.subtract(targets, self.neurons[-1], out=self.errors[-1])
        squares = float(np.vdot(misses, misses))
        # FANN's "tanh" error function, log((2 + miss) / (2 - miss)), weighs large misses more.
        misses.clip(-MAX_MISS, MAX_MISS, out=misses)
        np.subtract(_TWO, misses, out=self.spare)
        misses += _TWO
        misses /= self.spare
        np.log(misses, out=misses)

        for depth in reversed(range(len(layers))):
            # The layer above has used these values already, so the derivative takes their place.
            errors, derivative = self.errors[depth], self.neurons[depth]
            np.square(derivative, out=derivative)
            np.minimum(derivative, self.saturated[: len(derivative)], out=derivative)
            np.subtract(_ONE, derivative, out=derivative)
            errors *= derivative
            np.matmul(errors, sources[depth].T, out=slopes[depth])
            if depth:
                np.matmul(layers[depth][:, :-1].T, errors, out=self.errors[depth - 1])
        return squares
