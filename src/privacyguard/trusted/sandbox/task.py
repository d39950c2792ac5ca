"""What a program's child gets: the task, and then datasets, or the shards' partials."""

import json
from collections.abc import Iterable, Iterator, Mapping
from typing import Literal

from privacyguard.trusted.bundles.bundle import Bundle
from privacyguard.trusted.protocol.encoding import canonical
from privacyguard.trusted.protocol.schema import Schema

Role = Literal["whole", "shard", "lead"]


def dataset_items(rows: int, parts: Iterable[bytes]) -> Iterator[bytes]:
    """What is known of one dataset, its parts, and an empty item."""
    yield canonical({"rows": rows})
    yield from parts
    yield b""


def encode_task(
    bundle: Bundle, params: Mapping[str, object], schema: Schema, role: Role = "whole"
) -> bytes:
    return canonical(
        {
            "files": bundle.files,
            "params": params,
            "role": role,
            "schema": json.loads(schema.encode()),
        }
    )
