"""One group's figure of one column, held to the rules, and rounded unless the owner set `exact`.

Rounding spoils the plain subtraction of two results. It doesn't stop a consumer who tries harder.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .crowd import DOMINANCE
from .people import Ids, packed
from .rounding import COUNT_ERROR, nearest_five, round_step, to_step
from .threads import kept

Released = tuple[float | None, float | None]  # A figure, and how far off it can be.
WITHHELD: Released = (None, None)


class Values:
    """The values that a group's rows hold. Without `ids`, each is one person's."""

    def __init__(self, values: NDArray[Any], ids: Ids | None, min_group: int) -> None:
        self._raw, self._least = values, min_group
        self._ids = None if ids is None else packed(ids)
        self.people = len(values) if self._ids is None else int(self._ids.max(initial=-1)) + 1
        # A power of two rounds nothing, and keeps every square within a float.
        self._ends = (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)
        largest = max(map(abs, self._ends))
        self._scale = 2.0 ** (math.frexp(largest)[1] - 1) if not 1e-100 < largest < 1e100 else 1.0
        self._values = values.astype(np.float64, copy=False)
        if self._scale != 1:
            self._values = self._values / self._scale

    def figure(self, function: str, share: float, *, exact: bool) -> Released:
        if function == "quantile":
            return self._quantile(share, exact=exact)
        if not self.hides_everyone:
            return WITHHELD
        rows = len(self._values)
        deviation = math.sqrt(self._spread / (rows - 1))
        if function == "stddev":
            deviation *= self._scale
            return (deviation, 0) if exact else _rounded(deviation, _two_digits(deviation))
        if exact:
            return self._mean * self._scale if function == "avg" else self._total, 0
        wide = max(4 * deviation / self.people, 2 * self._pull) * self._scale
        mean, error = _rounded(self._mean * self._scale, round_step(wide))
        if function == "avg" or mean is None or error is None:
            return mean, error
        count = nearest_five(rows)
        return _tidy(mean * count), _tidy(abs(mean) * COUNT_ERROR + error * (count + COUNT_ERROR))

    @kept
    def hides_everyone(self) -> bool:
        """The rule of `crowd`, where all the values are at hand."""
        if not self.varies:
            return False
        ids = self._ids
        most = self._farthest**2 if ids is None else np.bincount(ids, self._distances**2).max()
        return bool(self._spread > 0 and most <= DOMINANCE * self._spread)

    @kept
    def varies(self) -> bool:
        """Whether enough people differ from any one value."""
        least = max(self._least, 2)
        if self.people < least:
            return False
        lows, highs = self._ranges
        # A value that all but a few hold is among those of the first so many people.
        steady = lows if self._ids is None else lows[lows == highs]
        values, counts = np.unique(steady[: 2 * least], return_counts=True)
        usual = values[counts.argmax()] if len(values) else np.nan
        differ = lows != usual if self._ids is None else (lows != usual) | (highs != usual)
        return bool(np.count_nonzero(differ) >= least)

    @kept
    def _mean(self) -> float:
        return float(self._values.mean())

    @kept
    def _distances(self) -> NDArray[np.float64]:
        return self._values - self._mean

    @property
    def _farthest(self) -> float:
        return max(abs(end / self._scale - self._mean) for end in self._ends)

    @kept
    def _spread(self) -> float:
        return float((self._distances**2).sum())

    @property
    def _total(self) -> float:
        if self._raw.dtype.kind == "f":
            return float(self._values.sum()) * self._scale
        whole = self._raw.astype(np.int64, copy=False)
        return (int((whole >> 32).sum()) << 32) + int((whole & 0xFFFFFFFF).sum())

    @property
    def _pull(self) -> float:
        """The most that the mean moves when one person is left out."""
        if self._ids is None:
            return self._farthest / (len(self._values) - 1)
        hers = np.bincount(self._ids)
        return float(
            (abs(np.bincount(self._ids, self._distances)) / (len(self._values) - hers)).max()
        )

    @kept
    def _ranges(self) -> tuple[NDArray[Any], NDArray[Any]]:
        """Each person's lowest and highest value."""
        if self._ids is None:
            return self._values, self._values
        lows, highs = np.full(self.people, np.inf), np.full(self.people, -np.inf)
        np.minimum.at(lows, self._ids, self._values)
        np.maximum.at(highs, self._ids, self._values)
        return lows, highs

    @kept
    def _sorted(self) -> NDArray[np.float64]:
        return np.sort(self._values)

    @kept
    def _inner(self) -> tuple[float, float]:
        """The values that have `min_group` people at or below, and at or above."""
        (lows, highs), at = self._ranges, self._least - 1
        return float(np.partition(lows, at)[at]), -float(np.partition(-highs, at)[at])

    def _at(self, share: float) -> float:
        place = share * (len(self._sorted) - 1)
        return float(np.quantile(self._sorted[int(place) : int(place) + 2], place % 1))

    def _quantile(self, share: float, *, exact: bool) -> Released:
        if self.people < self._least:
            return WITHHELD
        value, (low, high) = self._at(share), self._inner
        if not low <= value <= high:
            return WITHHELD
        # Where half of the values are alike, the step comes from further out.
        width = (self._at(0.75) - self._at(0.25)) or high - low
        if exact or not width:
            return value * self._scale + 0.0, 0
        return _rounded(value * self._scale, round_step(width / 15 * self._scale))


def _rounded(value: float, step: float) -> Released:
    return (to_step(value, step), step / 2) if 0 < step < math.inf else WITHHELD


def _two_digits(value: float) -> float:
    return 10.0 ** (math.floor(math.log10(value)) - 1) if 0 < value < math.inf else 0


def _tidy(value: float) -> float:
    return float(f"{value:.14g}") + 0.0
