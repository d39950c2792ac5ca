"""A consumer list's commitment, and one consumer's proof, as the contract checks them."""

from collections.abc import Sequence

from privacyguard.trusted.protocol.encoding import ZERO
from privacyguard.trusted.protocol.structs import hash_words


def root(consumers: Sequence[str]) -> bytes:
    """Zero for the empty list, which admits anyone."""
    return _levels(consumers)[-1][0] if consumers else ZERO


def proof(consumers: Sequence[str], consumer: str) -> list[bytes]:
    if consumer not in consumers:
        return []
    position = consumers.index(consumer)
    siblings = []
    for level in _levels(consumers):
        if position ^ 1 < len(level):
            siblings.append(level[position ^ 1])
        position //= 2
    return siblings


def _levels(consumers: Sequence[str]) -> list[list[bytes]]:
    levels = [[hash_words(consumer) for consumer in consumers]]
    while len(level := levels[-1]) > 1:
        pairs = (sorted(level[start : start + 2]) for start in range(0, len(level), 2))
        levels.append([hash_words(*pair) if len(pair) == 2 else pair[0] for pair in pairs])
    return levels
