"""Confirming a held dataset, and carrying owners' signatures to the chain for them."""

from privacyguard.errors import InputError, PolicyError, UnavailableError
from privacyguard.keeper.core import Keeper
from privacyguard.keeper.intake import ENROL_SECONDS, check_not_revoked
from privacyguard.protocol import rules, signing
from privacyguard.protocol.units import short
from privacyguard.wire.envelope import bad_signature
from privacyguard.wire.keeper_messages import Enrolling, Permit, Revoking

# The most that one entry costs, in a batch of its own and signed by a key.
_ENTRY_GAS = 150_000


def enrol(keeper: Keeper, sender: str, enrolling: Enrolling) -> Permit:
    enrolment = enrolling.enrolment
    dataset, replaces = enrolment.dataset, enrolment.replaces
    if sender != dataset.owner or (replaces and sender != replaces.owner):
        raise PolicyError("Only its owner can enrol or replace a dataset.", code="not-owner")
    signature = enrolling.signature
    if signature is not None and not keeper.market.is_signed(
        sender, signing.enrol(enrolment), signature
    ):
        raise bad_signature(sender)
    cost = 0 if signature is None else keeper.gas_cost(_ENTRY_GAS)

    with keeper.lock:
        with keeper.index.read() as ledger:
            rules.check_open(ledger, keeper.listing(ledger, dataset.terms), keeper.index.now)
            check_not_revoked(ledger, dataset)
        if not 0 < enrolment.valid_until - keeper.index.now <= ENROL_SECONDS:
            raise InputError("The enrolment has expired, or lasts too long. Check your clock.")
        if (custody := keeper.custody.get(dataset.id)) is None:
            raise PolicyError(
                f"The keeper doesn't hold dataset {short(dataset.id)}. Join again.", code="no-key"
            )
        if signature is not None:
            _check_budget(keeper, sender, cost)
        # The key is kept for as long as any confirmation of it can land.
        lasting = max(custody.enrol_by, enrolment.valid_until)
        sponsored = custody.sponsored or signature is not None
        if (lasting, sponsored) != (custody.enrol_by, custody.sponsored):
            keeper.custody.put(dataset.id, custody.replace(enrol_by=lasting, sponsored=sponsored))
        if signature is None:
            return Permit(signature=keeper.sign(signing.confirm(enrolment)))
        keeper.enrolments.put(dataset.id, enrolling)
    keeper.host.busy.set()
    return Permit(signature=b"")


def revoke(keeper: Keeper, _: str, revoking: Revoking) -> Permit:
    dataset = revoking.dataset
    if not keeper.market.is_signed(dataset.owner, signing.revoke(dataset.id), revoking.signature):
        raise bad_signature(dataset.owner)
    cost = keeper.gas_cost(_ENTRY_GAS)
    with keeper.lock:
        if (custody := keeper.custody.get(dataset.id)) is None:
            raise PolicyError(
                f"The keeper holds no key of dataset {short(dataset.id)}, so no job can use it. "
                "To record that on chain, get some ether and revoke again.",
                code="no-key",
            )
        # Whoever was let in without ether is always let out.
        if not custody.sponsored:
            _check_budget(keeper, dataset.owner, cost)
        keeper.revocations.put(dataset.id, revoking)
    keeper.host.busy.set()
    return Permit(signature=b"")


def _check_budget(keeper: Keeper, owner: str, cost: int) -> None:
    # Each waiting entry is promised its transaction, and a revocation later.
    promised = 2 * cost * (1 + len(keeper.enrolments.items()) + len(keeper.revocations.items()))
    if not keeper.knows(owner) and not keeper.budget.allows(promised):
        raise PolicyError(
            "The keeper has spent its budget for other people's gas. Get some ether for this "
            "account and try again, or ask the operator to admit it.",
            code="not-sponsored",
        )
    if not keeper.sender.can_afford(10 * _ENTRY_GAS):
        raise UnavailableError(
            "The keeper is short of ether for gas. Get some for this account, or try again later.",
            code="not-sponsored",
        )
