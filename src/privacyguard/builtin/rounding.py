"""Round numbers, which a model holds in place of any figure that could be one row's."""

import math


def roundest(low: float, high: float) -> float:
    """The number with the fewest digits strictly between the two, or `low` if floats have none."""
    if low < 0 < high:
        return 0.0
    middle = (low + high) / 2
    first = -math.ceil(math.log10(max(abs(low), abs(high)) or 1))
    rounded = (round(middle, digits) for digits in range(first, first + 16))
    return next((number for number in rounded if low < number < high), low)


def coarse(value: float, scale: float) -> float:
    """`value`, to the place of the second digit of `scale`."""
    return round(value, 1 - math.floor(math.log10(scale))) + 0.0
