"""The first item that a program's child gets. Each further one is a part of a dataset."""

import json
from collections.abc import Mapping

from privacyguard.programs.bundle import Bundle
from privacyguard.protocol.encoding import canonical
from privacyguard.protocol.schema import Schema


def encode_task(bundle: Bundle, params: Mapping[str, object], schema: Schema) -> bytes:
    return canonical(
        {"files": bundle.files, "params": params, "schema": json.loads(schema.encode())}
    )
