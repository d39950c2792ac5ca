"""What a CEE's operator decides."""

from typing import Annotated

from pydantic import Field

from privacyguard.protocol.encoding import Model
from privacyguard.wire.listen import Listen

Positive = Annotated[int, Field(ge=1)]


class CeeConfig(Model):
    listen: Listen = Listen()
    stores: tuple[str, ...]  # the only ones that it will read
    max_runs: Positive = 2  # at once; others wait their turn
    threads: Positive = 2  # for each run
    max_loaded: Positive = 256
    max_seconds: Positive = 3600
    max_memory_gib: Positive = 8
