# pragma version 0.4.3
# pragma nonreentrancy on
"""
@title Datasets: enrolling, revoking, and paying their owners
@license Apache-2.0
@dev Enrolling takes both the owner and the keeper: one sends, and the other has signed.
"""

from . import books
from . import money
from . import offers
from . import signatures

uses: books
uses: money
uses: offers

MAX_BATCH: constant(uint256) = 100

# With books.MAX_WORDS, this keeps any withdrawal under the 2**24 gas of one transaction.
MAX_CLAIMS: constant(uint256) = 16

struct Dataset:
    terms: bytes32
    owner: address
    rows: uint256
    content: bytes32  # commits to the ciphertext and its key

struct Enrolment:
    owner: address
    rows: uint256
    content: bytes32
    replaces: Dataset  # all zero, or an active dataset of hers, in any offer
    validUntil: uint256

struct SignedEnrolment:
    enrolment: Enrolment
    signature: Bytes[signatures.MAX_LENGTH]

struct SignedRevocation:
    dataset: Dataset
    signature: Bytes[signatures.MAX_LENGTH]

struct Claim:
    terms: offers.Terms
    rows: uint256
    content: bytes32

DATASET: constant(bytes32) = keccak256(
    "Dataset(bytes32 terms,address owner,uint256 rows,bytes32 content)"
)
ENROL: constant(bytes32) = keccak256("Enrol(bytes32 dataset,bytes32 replaces,uint256 validUntil)")
CONFIRM: constant(bytes32) = keccak256(
    "Confirm(bytes32 dataset,bytes32 replaces,uint256 validUntil)"
)
REVOKE: constant(bytes32) = keccak256("Revoke(bytes32 dataset)")

# Batches pass through here, so that a small one doesn't pay for the memory of a full one.
_enrolments: transient(DynArray[SignedEnrolment, MAX_BATCH])
_revocations: transient(DynArray[SignedRevocation, MAX_BATCH])

event Confirmed:
    id: indexed(bytes32)
    dataset: Dataset

event Revoked:
    id: indexed(bytes32)
    dataset: Dataset

event Skipped:
    id: indexed(bytes32)

event Collected:
    id: indexed(bytes32)
    amount: uint256


@external
def register(terms: offers.Terms, enrolment: Enrolment, confirmation: Bytes[signatures.MAX_LENGTH]):
    """
    @notice Enrols the sender's own dataset.
    @param confirmation The keeper's signature, given once it holds the key.
    """
    assert msg.sender == enrolment.owner, "not the owner"
    id: bytes32 = offers.hash(terms)
    offer: books.Offer = offers.live(id, terms.keeper, terms.expires)
    assert self._enrol(
        id, offer.requests, enrolment, CONFIRM, terms.keeper, confirmation
    ), "enrolment not valid"


@external
def confirm(terms: offers.Terms, batch: DynArray[SignedEnrolment, MAX_BATCH]):
    """
    @notice The keeper enrols datasets whose owners have signed.
    @dev An entry that is not valid is skipped, so one owner can't spoil a batch for the others.
    """
    self._enrolments = batch
    self._confirm_all(terms)


@external
def revoke(dataset: Dataset):
    """
    @notice Takes a dataset out of all later requests, for good, even before it is confirmed.
    """
    assert msg.sender == dataset.owner, "not the owner"
    assert self._revoke(dataset), "already revoked"


@external
def revokeSigned(batch: DynArray[SignedRevocation, MAX_BATCH]):
    """
    @notice Anyone submits revocations that their owners have signed. Others are skipped.
    """
    self._revocations = batch
    self._revoke_all()


@external
def withdraw(account: address, claims: DynArray[Claim, MAX_CLAIMS]) -> uint256:
    """
    @notice Pays the account its credit, and what these datasets of hers have earned.
            Anyone may call it, and the money goes only to her.
    """
    earned: uint256 = 0
    for claim: Claim in claims:
        terms: bytes32 = offers.hash(claim.terms)
        id: bytes32 = self._id(
            Dataset(terms=terms, owner=account, rows=claim.rows, content=claim.content)
        )
        before: books.Holding = books.holding(terms, id)
        after: books.Holding = books.paid_up(terms, before)
        books.save_holding(terms, id, after)
        amount: uint256 = (after.paid - before.paid) * convert(
            claim.terms.price - claim.terms.fee, uint256
        )
        if amount != 0:
            earned += amount
            log Collected(id=id, amount=amount)
    return money.pay(account, earned)


@external
@view
def datasetState(terms: bytes32, id: bytes32) -> books.Holding:
    return books.holding(terms, id)


@external
@view
def isSigned(signer: address, message: bytes32, signature: Bytes[signatures.MAX_LENGTH]) -> bool:
    """
    @notice Lets a keeper check a wallet's signature exactly as the market will.
    """
    return signatures.signed(signer, message, signature)


@internal
def _confirm_all(terms: offers.Terms):
    assert msg.sender == terms.keeper, "not the keeper"
    id: bytes32 = offers.hash(terms)
    start: uint256 = offers.live(id, terms.keeper, terms.expires).requests
    for entry: SignedEnrolment in self._enrolments:
        self._enrol(id, start, entry.enrolment, ENROL, entry.enrolment.owner, entry.signature)


@internal
def _revoke_all():
    for entry: SignedRevocation in self._revocations:
        id: bytes32 = self._id(entry.dataset)
        message: bytes32 = keccak256(abi_encode(REVOKE, id))
        if not (
            signatures.signed(entry.dataset.owner, message, entry.signature)
            and self._revoke(entry.dataset)
        ):
            log Skipped(id=id)


@internal
def _enrol(
    terms: bytes32,
    start: uint256,
    e: Enrolment,
    kind: bytes32,
    signer: address,
    signature: Bytes[signatures.MAX_LENGTH],
) -> bool:
    dataset: Dataset = Dataset(terms=terms, owner=e.owner, rows=e.rows, content=e.content)
    id: bytes32 = self._id(dataset)
    valid: bool = block.timestamp < e.validUntil and books.holding(terms, id).status == 0

    # Only an active dataset can be replaced, or two replacements of it would both be in a job.
    replaces: bytes32 = empty(bytes32)
    if e.replaces.terms != empty(bytes32):
        replaces = self._id(e.replaces)
        valid = (
            valid
            and e.replaces.owner == e.owner
            and books.holding(e.replaces.terms, replaces).status == books.ACTIVE
        )
    message: bytes32 = keccak256(abi_encode(kind, id, replaces, e.validUntil))
    if not (valid and signatures.signed(signer, message, signature)):
        log Skipped(id=id)
        return False

    if replaces != empty(bytes32):
        self._revoke(e.replaces)
    books.save_holding(
        terms, id, books.Holding(status=books.ACTIVE, start=start, end=0, counted=0, paid=0)
    )
    offer: books.Offer = books.offer(terms)
    offer.datasets += 1
    books.save_offer(terms, offer)
    log Confirmed(id=id, dataset=dataset)
    return True


@internal
def _revoke(dataset: Dataset) -> bool:
    id: bytes32 = self._id(dataset)
    holding: books.Holding = books.holding(dataset.terms, id)
    if holding.status == books.ENDED:
        return False
    if holding.status == books.ACTIVE:
        offer: books.Offer = books.offer(dataset.terms)
        holding.end = offer.requests
        offer.datasets -= 1
        books.save_offer(dataset.terms, offer)
    holding.status = books.ENDED
    books.save_holding(dataset.terms, id, holding)
    log Revoked(id=id, dataset=dataset)
    return True


@internal
@pure
def _id(dataset: Dataset) -> bytes32:
    return keccak256(abi_encode(DATASET, dataset))
