"""The first item that a program's child gets. Each further one is a part, or a partial."""

import json
from collections.abc import Mapping
from typing import Literal

from privacyguard.trusted.bundles.bundle import Bundle
from privacyguard.trusted.protocol.encoding import canonical
from privacyguard.trusted.protocol.schema import Schema

Role = Literal["whole", "shard", "lead"]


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
