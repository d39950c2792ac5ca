"""What a program's child gets: the task, and then datasets, or the shards' partials."""

import json
from collections.abc import Iterable, Iterator, Mapping
from typing import Literal

from privacyguard.trusted.bundles.bundle import Bundle
from privacyguard.trusted.protocol.encoding import canonical
from privacyguard.trusted.protocol.shape import Shape

Role = Literal["whole", "shard", "lead", "check"]


def dataset_items(
    rows: int, parts: Iterable[bytes], salt: bytes = b"", table: int | None = None
) -> Iterator[bytes]:
    """What is known of one dataset, its parts, and an empty item.

    `person` is made with the salt. Without one, the parts are as the program is to get them.
    `table` says which of an offer's linked tables it is in.
    """
    yield canonical({"rows": rows, "salt": salt.hex(), "table": table})
    yield from parts
    yield b""


def encode_task(
    bundle: Bundle, params: Mapping[str, object], shape: Shape, role: Role = "whole"
) -> bytes:
    return _task(shape, role, files=bundle.files, params=params)


def masking_task(shape: Shape, salt: bytes) -> bytes:
    """For a child that runs no program, and returns one part without its ids."""
    return _task(shape, "mask", salt=salt.hex())


def _task(shape: Shape, role: str, **more: object) -> bytes:
    return canonical({"shape": json.loads(shape.encode()), "role": role} | more)
