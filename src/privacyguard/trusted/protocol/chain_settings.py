"""Which market, and how far to believe its chain."""

from typing import Annotated, Literal
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field

from privacyguard.trusted import limits
from privacyguard.trusted.protocol.encoding import Address, Model, Uint
from privacyguard.trusted.protocol.signing import Domain


def origin(url: str) -> str:
    """Scheme, host and port. Providers put API keys in the rest, so only this is ever shown."""
    parts = urlsplit(url)
    if parts.scheme not in ("http", "https") or not parts.hostname or not url.isprintable():
        raise ValueError("a URL starts with http:// or https:// and a host")
    host = f"[{parts.hostname}]" if ":" in parts.hostname else parts.hostname
    return f"{parts.scheme}://{host}{f':{parts.port}' if parts.port else ''}"


def _url(url: str) -> str:
    origin(url)
    return url.rstrip("/")


Url = Annotated[str, AfterValidator(_url)]


class ChainSettings(Model):
    chain_id: Uint
    market: Address
    start_block: Uint  # the one that the market was deployed in
    confirmations: Uint = 3  # blocks on top of one that is acted on
    # A tag to follow in place of that depth, which then says how many blocks the tag may lag.
    finality: Literal["safe", "finalized"] | None = None
    block_time: Annotated[int, Field(ge=1)] = 12
    max_head_age: Uint = 120

    @property
    def domain(self) -> Domain:
        return Domain(self.chain_id, self.market)

    @property
    def margin(self) -> int:
        """Seconds to allow for a transaction to be mined and confirmed."""
        return 10 + self.block_time * (self.confirmations + 5)

    @property
    def min_timeout(self) -> int:
        """Room for the request to be confirmed, a short run, and the commitment."""
        return max(limits.MIN_TIMEOUT, 3 * self.margin)
