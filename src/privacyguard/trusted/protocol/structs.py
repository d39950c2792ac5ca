"""The market's structs, and the hashes that the contract computes from them."""

from functools import cached_property
from typing import Annotated, Any, Self

from pydantic import Field

from privacyguard.trusted.protocol.encoding import (
    NO_ADDRESS,
    ZERO,
    Address,
    Bytes32,
    Model,
    Uint,
    from_hex,
    keccak,
)

Uint64 = Annotated[Uint, Field(lt=2**64)]
Uint128 = Annotated[Uint, Field(lt=2**128)]


def hash_words(*values: bytes | str | int) -> bytes:
    """keccak256(abi_encode(...)) of hashes, addresses, numbers and booleans."""
    return keccak(b"".join(_word(value) for value in values))


def _word(value: bytes | str | int) -> bytes:
    if isinstance(value, int):
        return value.to_bytes(32)
    return (from_hex(value) if isinstance(value, str) else value).rjust(32, b"\0")


class Struct(Model):
    """Its fields are in the contract's order."""

    def abi(self) -> tuple[Any, ...]:
        values = (getattr(self, name) for name in type(self).model_fields)
        return tuple(value.abi() if isinstance(value, Struct) else value for value in values)

    @classmethod
    def from_abi(cls, values: tuple[Any, ...]) -> Self:
        return cls(**dict(zip(cls.model_fields, values, strict=True)))


_TERMS = keccak(
    b"Terms(address keeper,address payee,bytes32 operation,bytes32 consumers,uint128 price,"
    b"uint128 fee,uint64 expires,uint64 timeout,uint64 maxUses,bool allowSubsets,"
    b"bool allowCombining,bytes32 document)"
)
_DATASET = keccak(b"Dataset(bytes32 terms,address owner,uint256 rows,bytes32 content)")


class Terms(Struct):
    keeper: Address
    payee: Address
    operation: Bytes32
    consumers: Bytes32
    price: Uint128
    fee: Uint128
    expires: Uint64
    timeout: Uint64
    max_uses: Uint64
    allow_subsets: bool
    allow_combining: bool
    document: Bytes32

    @cached_property
    def id(self) -> bytes:
        return hash_words(_TERMS, *self.abi())

    @property
    def net_price(self) -> int:
        return self.price - self.fee


class Dataset(Struct):
    terms: Bytes32
    owner: Address
    rows: Uint
    content: Bytes32

    @cached_property
    def id(self) -> bytes:
        return hash_words(_DATASET, *self.abi())


NO_DATASET = Dataset(terms=ZERO, owner=NO_ADDRESS, rows=0, content=ZERO)


class Enrolment(Model):
    dataset: Dataset
    replaces: Dataset | None = None
    valid_until: Uint64

    def abi(self) -> tuple[Any, ...]:
        _, owner, rows, content = self.dataset.abi()
        return owner, rows, content, (self.replaces or NO_DATASET).abi(), self.valid_until


class Request(Struct):
    terms: Bytes32
    number: Uint
    consumer: Address
    keeper: Address
    payee: Address
    amount: Uint
    fees: Uint
    subset: Bytes32
    timeout: Uint
    deadline: Uint
    share_hash: Bytes32

    @property
    def hash(self) -> bytes:
        """What the contract stores while the request is open."""
        return hash_words(*self.abi())
