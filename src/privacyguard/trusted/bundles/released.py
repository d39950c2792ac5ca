"""The built-in programs travel as bundles like any other, so a service knows only their digests."""

import functools
import json
from pathlib import Path

# The digests of each built-in, in every release. Never remove one.
RELEASED = Path(__file__).with_name("released.json")


def is_builtin(digest: bytes) -> bool:
    """Of this release or an earlier one, since an old offer runs its own code."""
    return digest.hex() in _digests()


@functools.cache
def _digests() -> frozenset[str]:
    return frozenset(each for kept in json.loads(RELEASED.read_bytes()).values() for each in kept)
