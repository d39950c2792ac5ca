"""What owners and consumers say to a keeper, and what it answers.

A caller signs each message and seals it to the keeper. The keeper signs each answer.
"""

from typing import Annotated, Literal

from pydantic import Field

from privacyguard.trusted import limits
from privacyguard.trusted.attestation.evidence import Evidence
from privacyguard.trusted.attestation.trust import Trust
from privacyguard.trusted.bundles.bundle import Bundle
from privacyguard.trusted.protocol.chain_settings import ChainSettings
from privacyguard.trusted.protocol.encoding import Address, Blob, Bytes32, Model, Uint
from privacyguard.trusted.protocol.job import Job
from privacyguard.trusted.protocol.sealing import PublicKey
from privacyguard.trusted.protocol.structs import Dataset, Enrolment, Terms
from privacyguard.trusted.wire.cee_messages import AttestedRun
from privacyguard.trusted.wire.envelope import Signature

Numbers = Annotated[tuple[Uint, ...], Field(min_length=1, max_length=limits.OFFERS_IN_JOB)]


class KeeperSettings(Model):
    """All that an owner relies on besides the code. Changing any of it makes a new keeper."""

    version: Literal[1] = 1
    name: str = ""  # tells apart two keepers that are otherwise alike
    owner: Address | None = None  # an agent's one owner
    chain: ChainSettings
    rpc_origin: str
    cees: Trust
    witnesses: tuple[str, ...] | None = None  # the origins of further providers

    @property
    def origins(self) -> tuple[str, ...]:
        return (self.rpc_origin, *(self.witnesses or ()))


class KeeperIdentity(Model):
    """What a keeper's evidence binds."""

    address: Address
    key: PublicKey
    settings: KeeperSettings


class Tariff(Model):
    payee: Address
    basis_points: Annotated[int, Field(ge=0, le=10_000)] = 0
    min_fee: Uint = 0

    def fee(self, price: int) -> int:
        return max(self.min_fee, price * self.basis_points // 10_000)


class Introduction(Model):
    identity: KeeperIdentity
    evidence: Evidence
    tariff: Tariff
    store: str


class Proposal(Model):
    terms: Terms
    document: Blob
    bundle: Bundle
    further: tuple[Bundle, ...] | None = None  # of the policy's further operations


class Deposit(Model):
    terms: Bytes32
    bundle: Bundle


class Closing(Model):
    terms: Bytes32


class Permit(Model):
    """A signature for the caller to take to the contract. Empty where the keeper sends it."""

    signature: Signature


class Upload(Model):
    """Comes just before the ciphertext."""

    dataset: Dataset
    key: Bytes32 = Field(repr=False)
    size: Uint


class Held(Model):
    """`dataset` differs from the upload where she sent these rows before and never enrolled."""

    upload: Bytes32
    dataset: Dataset


class Enrolling(Model):
    enrolment: Enrolment
    signature: Signature | None = None  # hers, if she asks the keeper to send the transaction


class Revoking(Model):
    dataset: Dataset
    signature: Signature


class Granting(Model):
    job: Job
    numbers: Numbers  # the job's request at each of its offers
    run: AttestedRun


class Grants(Model):
    sealed: tuple[Blob, ...]


class Rejecting(Model):
    job: Bytes32


class ProgramQuery(Model):
    terms: Bytes32
    operation: Uint | None = None  # its index, if not the first


class JobsQuery(Model):
    """An owner asks what was run on her data."""

    terms: Bytes32
    numbers: Numbers  # of the offer's requests


class Jobs(Model):
    jobs: tuple[Job, ...]
