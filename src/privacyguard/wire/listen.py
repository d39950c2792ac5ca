"""Where a service listens."""

from typing import Annotated

from pydantic import Field

from privacyguard.protocol.chain_settings import Url
from privacyguard.protocol.encoding import Model


class Listen(Model):
    host: str = "127.0.0.1"
    port: Annotated[int, Field(ge=0, le=65535)] = 0  # zero: any free one
    url: Url | None = None  # what others call it, if not the above
