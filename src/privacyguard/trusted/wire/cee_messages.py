"""What a consumer says to a CEE, what keepers send it through her, and what it answers."""

from functools import cached_property
from typing import Annotated, ClassVar, Literal

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from pydantic import Field

from privacyguard.trusted import limits
from privacyguard.trusted.attestation.evidence import Evidence
from privacyguard.trusted.attestation.trust import Trust
from privacyguard.trusted.attestation.verify import Verified
from privacyguard.trusted.bundles.bundle import Bundle
from privacyguard.trusted.protocol import sealing
from privacyguard.trusted.protocol.encoding import Blob, Bytes32, Hex, Model, Uint, digest, domain
from privacyguard.trusted.protocol.job import Job
from privacyguard.trusted.protocol.sealing import PublicKey
from privacyguard.trusted.protocol.structs import Dataset, Terms, Uint64


class CeeIdentity(Model):
    key: PublicKey


class CeeIntroduction(Model):
    identity: CeeIdentity
    evidence: Evidence


class OfferText(Model):
    terms: Terms
    document: Blob


class Load(Model):
    job: Job
    offers: tuple[OfferText, ...]
    bundle: Bundle
    stores: tuple[str, ...]
    rows: Uint = 0  # as quoted, so that a job that can't fit is refused before payment
    shards: Annotated[Uint, Field(le=limits.SHARDS)] = 0


class Run(Model):
    """Keys made for one run of one job. The CEE's evidence binds them to the job's hash."""

    job: Bytes32
    key: PublicKey
    receipt_key: Bytes32

    @cached_property
    def id(self) -> bytes:
        return digest("run", self.encode())


class AttestedRun(Model):
    run: Run
    evidence: Evidence


class DataKey(Model):
    dataset: Dataset
    key: Bytes32 = Field(repr=False)
    size: Uint  # of the ciphertext


class Grant(Model):
    """One keeper's release of one offer's keys, to one run."""

    max_values: ClassVar[int] = limits.GRANT_VALUES

    version: Literal[1] = 1
    run: Bytes32
    terms: Bytes32
    store: str
    keys: tuple[DataKey, ...]
    datasets: Bytes32  # the digest of all the job's datasets, at every offer
    share: Bytes32 = Field(repr=False)
    cees: Trust  # those that the keeper accepts, for a leader to hold its followers to
    time: Uint64  # at which the keeper verified the run, by its chain and its clock

    def seal(self, to: Verified[Run]) -> bytes:
        return sealing.seal(to.statement.key, "grant", self.encode())


class Start(Model):
    """Sending it again asks for the outcome again, and starts nothing."""

    run: Bytes32
    grants: Annotated[tuple[Blob, ...], Field(max_length=limits.OFFERS_IN_JOB)]


class Release(Model):
    run: Bytes32


class Receipt(Model):
    version: Literal[1] = 1
    job: Bytes32
    run: Bytes32
    datasets: tuple[Bytes32, ...]
    ciphertext: Bytes32  # its SHA-256
    share_hashes: tuple[Bytes32, ...]
    result: Bytes32  # a salted commitment to the files
    time: Uint64  # the latest in the grants. The run's collateral held then

    @property
    def statement(self) -> bytes:
        return domain("receipt") + self.encode()

    def is_signed(self, run: Run, signature: bytes) -> bool:
        try:
            Ed25519PublicKey.from_public_bytes(run.receipt_key).verify(signature, self.statement)
        except InvalidSignature:
            return False
        return True


class Outcome(Model):
    receipt: Receipt
    signature: Hex
    ciphertext: Blob


class Progress(Model):
    outcome: Outcome | None = None  # none yet: ask again
