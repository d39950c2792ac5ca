"""What a CEE's operator decides."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from privacyguard.trusted.protocol.encoding import Model
from privacyguard.trusted.wire.listen import Listen, Token

Positive = Annotated[int, Field(ge=1)]


class CeeConfig(Model):
    listen: Listen = Listen()
    token: Token | None = Field(None, repr=False)
    # The token's SHA-256, for where all settings are public.
    token_hash: Annotated[str, Field(pattern="^[0-9a-f]{64}$")] | None = None
    stores: tuple[str, ...]  # the only ones that it will read
    max_runs: Positive = 2  # at once; others wait their turn
    threads: Positive = 2  # for each run
    max_loaded: Positive = 256
    max_seconds: Positive = 3600
    max_memory_gib: Positive = 8

    @model_validator(mode="after")
    def _is_guarded(self) -> Self:
        if self.listen.is_public and not (self.token or self.token_hash):
            raise ValueError("a CEE that others can reach needs `token` or PRIVACYGUARD_CEE_TOKEN")
        return self
