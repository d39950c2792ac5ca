"""The built-in programs travel as bundles like any other, so a service knows only their digests."""

import functools
import json
from pathlib import Path

# The digests of each built-in, in every release, oldest first. Never remove one.
RELEASED = Path(__file__).with_name("released.json")

_IN_FIRST_RELEASE = (
    *("aggregate", "describe", "dp-aggregate", "sql"),
    *("train-linear", "train-mlp", "train-trees"),
)


def is_builtin(digest: bytes) -> bool:
    """Of this release or an earlier one, since an old offer runs its own code."""
    return digest.hex() in _digests()


def builtin_name(digest: bytes) -> str | None:
    return _digests().get(digest.hex(), (None, 0))[0]


def counts_only_rows(digest: bytes) -> bool:
    """The first release's built-ins know nothing of people."""
    name, age = _digests().get(digest.hex(), (None, 0))
    return name in _IN_FIRST_RELEASE and age == 0


@functools.cache
def _digests() -> dict[str, tuple[str, int]]:
    released = json.loads(RELEASED.read_bytes()).items()
    return {digest: (name, age) for name, kept in released for age, digest in enumerate(kept)}
