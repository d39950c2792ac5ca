"""The error to expect of a private program. The schema and the parameters alone decide it."""

import importlib
from collections.abc import Mapping

from privacyguard.client.programs.catalogue import builtins
from privacyguard.trusted.bundles.bundle import Bundle
from privacyguard.trusted.protocol.shape import Shape

_MODULES = {"dp-aggregate": "dp_aggregate", "dp-query": "dp_query"}


def count_error(
    bundle: Bundle, shape: Shape, params: Mapping[str, object], shards: int
) -> int | None:
    """Only of this release's programs, since it asks their code. Call it after their `check`."""
    name = bundle.manifest.name
    if name not in _MODULES or builtins()[name].digest != bundle.digest:
        return None
    program = importlib.import_module(f"privacyguard.builtin.{_MODULES[name]}")
    return int(program.count_error(shape.described(), dict(params), max(shards, 1)))
