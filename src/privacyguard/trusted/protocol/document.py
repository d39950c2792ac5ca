"""The readable part of a policy. It is public: the offer's event carries it."""

from functools import cached_property
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from privacyguard.trusted import limits
from privacyguard.trusted.errors import InputError
from privacyguard.trusted.protocol.encoding import Address, Bytes32, Model, Params, digest, keccak
from privacyguard.trusted.protocol.schema import Schema
from privacyguard.trusted.protocol.shape import Shape
from privacyguard.trusted.protocol.structs import Terms

Name = Annotated[str, Field(min_length=1, max_length=100)]
Description = Annotated[str, Field(max_length=2000)]
Positive = Annotated[int, Field(strict=True, ge=1, lt=2**48)]

NEWER_KEYS = ("person", "shared_ids", "owners")


class Operation(Model):
    name: Name
    program: Bytes32
    params: Params


class Document(Model):
    version: Literal[1, 2] = 1
    name: Name
    description: Description
    operation: Operation
    table: Schema = Field(alias="schema")
    min_owners: Positive
    min_rows: Positive
    salt: Bytes32  # so that a policy can be published twice

    # Version 2 has at least one of these. Their defaults are left out of the encoding.
    person: str | None = None
    shared_ids: Literal[True] | None = None
    owners: Annotated[tuple[Address, ...], Field(min_length=1, max_length=limits.OWNERS)] | None = (
        None
    )

    @model_validator(mode="after")
    def _has_one_form(self) -> Self:
        if (self.version == 2) != any(getattr(self, key) is not None for key in NEWER_KEYS):
            raise ValueError("its version is not that of its keys")
        _ = self.shape
        return self

    @cached_property
    def shape(self) -> Shape:
        return Shape(table=self.table, person=self.person, shared_ids=self.shared_ids)

    @property
    def operation_hash(self) -> bytes:
        """Covers the schema and what a person is, so that offers which combine agree on them."""
        covered = [self.operation, self.table, *([self.shape] if self.person else [])]
        return digest("operation", b"".join(keccak(part.encode()) for part in covered))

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
