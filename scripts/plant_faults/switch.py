"""What the copy of the source calls at each refusal. Each has a number."""

from collections.abc import Callable, Sequence

removed: int | None = None
reached: set[int] = set()  # those that refused, or would have: only there can a removal show


def holds(number: int, value: object, without: bool = False) -> object:
    """A condition, which is always `without` once it is removed."""
    if bool(value) != without:
        reached.add(number)
    return without if number == removed else value


def check(number: int, call: Callable[[], object]) -> None:
    if number == removed:
        return
    try:
        call()
    except Exception:
        reached.add(number)
        raise


def differ(numbers: Sequence[int], left: tuple | list, right: tuple | list) -> bool:
    """`left != right`, for two tuples or two lists of them. Each place in a tuple has a number."""
    if len(left) != len(right):
        return True
    if isinstance(left, list):
        return any(differ(numbers, *pair) for pair in zip(left, right, strict=True))
    return any(holds(n, a != b) for n, a, b in zip(numbers, left, right, strict=True))
