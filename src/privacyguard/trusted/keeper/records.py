"""What a keeper remembers."""

from pydantic import Field

from privacyguard.trusted.protocol.encoding import Address, Bytes32, Model, Uint
from privacyguard.trusted.protocol.structs import Dataset


class Custody(Model):
    """One dataset's key."""

    dataset: Dataset
    key: Bytes32 = Field(repr=False)
    size: Uint
    fingerprint: Bytes32  # of the plain rows, to spot an exact copy
    enrol_by: Uint  # after this, no confirmation of it is valid
    ask_by: Uint | None = None  # after this, none is given. None: `enrol_by`, as it first was
    promised: Uint = 0  # gas that the budget holds back for its revocation


class Arrival(Model):
    """A ciphertext on its way to the store. If no key follows it, it is deleted."""

    dataset: Bytes32
    seal_by: Uint


class GrantedRun(Model):
    consumer: Address
    requests: tuple[tuple[Bytes32, Uint], ...]
    time: Uint


class Shown(Model):
    """A job whose shares may have reached the node."""

    until: Uint  # its last deadline


class Balance(Model):
    spent: int
