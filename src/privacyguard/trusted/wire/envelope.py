"""A message with its sender's signature."""

from typing import Annotated, Self, TypeVar

from pydantic import Field

from privacyguard.trusted.errors import PolicyError
from privacyguard.trusted.protocol import signing
from privacyguard.trusted.protocol.encoding import Address, Blob, Hex, Model
from privacyguard.trusted.protocol.signing import ChainKey, Domain

M = TypeVar("M", bound=Model)

Signature = Annotated[Hex, Field(max_length=1024)]


class Signed(Model):
    sender: Address
    body: Blob
    signature: Signature

    @classmethod
    def by(cls, key: ChainKey, domain: Domain, message: Model) -> Self:
        body = message.encode()
        statement = signing.message(type(message).__name__, body)
        return cls(sender=key.address, body=body, signature=key.sign(domain, statement))

    def statement(self, kind: type[Model]) -> bytes:
        return signing.message(kind.__name__, self.body)

    def open(self, kind: type[M], domain: Domain, sender: str) -> M:
        """The message, if `sender`'s own key signed it as one of this kind."""
        if domain.signer(self.statement(kind), self.signature) != sender:
            raise bad_signature(sender)
        return kind.decode(self.body, f"The {kind.__name__} message")


def bad_signature(sender: str) -> PolicyError:
    return PolicyError(
        f"The message is not signed by {sender} for this market. Check the URL and the account.",
        code="bad-signature",
    )
