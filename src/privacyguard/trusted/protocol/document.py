"""The readable part of a policy. It is public: the offer's event carries it."""

from typing import Annotated, Literal, Self

from pydantic import Field

from privacyguard.trusted import limits
from privacyguard.trusted.errors import InputError
from privacyguard.trusted.protocol.encoding import Bytes32, Model, Params, digest, keccak
from privacyguard.trusted.protocol.schema import Schema
from privacyguard.trusted.protocol.structs import Terms

Name = Annotated[str, Field(min_length=1, max_length=100)]
Description = Annotated[str, Field(max_length=2000)]
Positive = Annotated[int, Field(strict=True, ge=1, lt=2**48)]


class Operation(Model):
    name: Name
    program: Bytes32
    params: Params


class Document(Model):
    version: Literal[1] = 1
    name: Name
    description: Description
    operation: Operation
    table: Schema = Field(alias="schema")
    min_owners: Positive
    min_rows: Positive
    salt: Bytes32  # so that a policy can be published twice

    @property
    def operation_hash(self) -> bytes:
        """Covers the schema too, so that offers which combine have the same one."""
        return digest("operation", keccak(self.operation.encode()) + keccak(self.table.encode()))

    @classmethod
    def of(cls, terms: Terms, data: bytes) -> Self:
        """The document, if it is the one that these terms commit to and agrees with them."""
        limits.check_size(
            "The policy, with its schema,", len(data), limits.DOCUMENT_BYTES, "Shorten its lists."
        )
        document = cls.decode(data, "The offer's policy")
        if (
            keccak(data) != terms.document
            or document.encode() != data
            or document.operation_hash != terms.operation
        ):
            raise InputError(
                "The offer's readable policy is not the one that its terms enforce. Don't use it.",
                code="other-terms",
            )
        return document
