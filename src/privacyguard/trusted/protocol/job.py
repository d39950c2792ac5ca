"""What a consumer asks for. Its hash goes on chain."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from privacyguard.trusted import limits
from privacyguard.trusted.errors import PolicyError
from privacyguard.trusted.protocol.document import Document, Name, Operation
from privacyguard.trusted.protocol.encoding import (
    Address,
    Bytes32,
    Model,
    Params,
    Uint,
    canonical,
    digest,
)
from privacyguard.trusted.protocol.sealing import PublicKey
from privacyguard.trusted.protocol.structs import Dataset
from privacyguard.trusted.protocol.units import count


class Order(Model):
    terms: Bytes32
    subset: Annotated[tuple[Bytes32, ...], Field(max_length=limits.DATASETS_IN_SUBSET)] = ()


class Choice(Model):
    """One of several operations."""

    index: Annotated[Uint, Field(lt=limits.OPERATIONS)]
    name: Name


class Job(Model):
    version: Literal[1] = 1
    chain_id: Uint
    market: Address
    orders: Annotated[tuple[Order, ...], Field(min_length=1, max_length=limits.OFFERS_IN_JOB)]
    program: Bytes32
    params: Params
    consumer: Address
    consumer_key: PublicKey
    nonce: Bytes32
    operation: Choice | None = None

    @model_validator(mode="after")
    def _nothing_counts_twice(self) -> Self:
        lists = [[order.terms for order in self.orders], *(order.subset for order in self.orders)]
        if not all(increasing(ids) for ids in lists):
            raise ValueError("offers and datasets must be strictly increasing")
        return self

    @cached_property
    def hash(self) -> bytes:
        """Its last byte is the operation's index, so that the chain alone says what ran."""
        whole = digest("job", self.encode())
        return whole if self.operation is None else whole[:-1] + bytes([self.operation.index])


def increasing(ids: Iterable[bytes]) -> bool:
    return all(a < b for a, b in pairwise(ids))


def datasets_digest(datasets: Iterable[Dataset]) -> bytes:
    """Takes a job's datasets offer by offer, each offer's in increasing order."""
    return digest("datasets", b"".join(dataset.id for dataset in datasets))


def choice_of(document: Document, index: int) -> Choice | None:
    return Choice(index=index, name=document.operations[index].called) if document.further else None


def operation_of(job: Job, document: Document) -> Operation:
    index = job.operation.index if job.operation else 0
    if index >= len(document.operations) or job.operation != choice_of(document, index):
        raise PolicyError(
            "The job names no operation of the offer. Run one that it has.", code="other-program"
        )
    return document.operations[index]


def check_operation(job: Job, documents: Sequence[Document]) -> None:
    """Client, keeper and CEE each hold the job to every offer's operation."""
    for document in documents:
        operation = operation_of(job, document)
        if document.version > 1:
            size = len(canonical(job.params))
            limits.check_size("The list of parameters", size, limits.QUESTION_BYTES, "Shorten it.")
        if job.program != operation.program:
            raise PolicyError(
                f"The offer allows only its own program, {operation.name!r}. Run that one.",
                code="other-program",
            )
        for name, value in operation.params.items():
            if name not in job.params or canonical(job.params[name]) != canonical(value):
                raise PolicyError(
                    f"The offer fixes the parameter {name!r} at {value!r}. Leave it out.",
                    code="fixed-parameter",
                )


def check_owners(datasets: Iterable[Dataset], documents: Sequence[Document]) -> None:
    """Each policy binds the whole job, or a consumer could add an offer of her own."""
    found = {dataset.owner for dataset in datasets}
    for document in documents:
        if document.owners and (unlisted := found.difference(document.owners)):
            raise PolicyError(
                f"The policy {document.name!r} lists whose data a job may hold, and this one has "
                f"data of {min(unlisted)}. Leave that offer out.",
                code="owner-not-listed",
            )
        for table in document.tables or ():
            if found.isdisjoint(table.owners):
                raise PolicyError(
                    f"A job needs a dataset in each table, and `{table.name}` has none. Wait for "
                    "one of its owners to join.",
                    code="empty-table",
                )
    owners = len(found)
    needed = max(document.min_owners for document in documents)
    if owners < needed:
        raise PolicyError(
            f"The policy needs data from at least {count(needed, 'owner')} in a job, and this one "
            f"has {owners}. Wait for more owners to join.",
            code="too-few-owners",
        )
