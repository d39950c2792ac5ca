"""Confirming a held dataset, and carrying owners' signatures to the chain for them."""

from privacyguard.trusted.errors import InputError, PolicyError, UnavailableError
from privacyguard.trusted.keeper import promises
from privacyguard.trusted.keeper.core import Keeper
from privacyguard.trusted.keeper.intake import ENROL_SECONDS, check_not_revoked
from privacyguard.trusted.protocol import rules, signing
from privacyguard.trusted.protocol.ledger import Ledger
from privacyguard.trusted.protocol.structs import Enrolment
from privacyguard.trusted.protocol.units import short, show_time
from privacyguard.trusted.wire.envelope import bad_signature
from privacyguard.trusted.wire.keeper_messages import Enrolling, Permit, Revoking


def enrol(keeper: Keeper, sender: str, enrolling: Enrolling) -> Permit:
    enrolment = enrolling.enrolment
    dataset, replaces = enrolment.dataset, enrolment.replaces
    if sender != dataset.owner or (replaces and sender != replaces.owner):
        raise PolicyError("Only its owner can enrol or replace a dataset.", code="not-owner")
    signature = enrolling.signature
    gas = price = 0
    if signature is not None:
        gas = _check_signature(keeper, sender, signing.enrol(enrolment), signature)
        _check_ether(keeper)
        price = keeper.gas_price()
    # Outside the keeper's lock, owners who come at once share one round of calls to the node.
    with keeper.index.read():
        pass

    with keeper.lock:
        with keeper.index.read(fresh=False) as ledger:
            _check_enrolment(keeper, ledger, enrolment)
        if (custody := keeper.custody.get(dataset.id)) is None:
            raise PolicyError(
                f"The keeper doesn't hold dataset {short(dataset.id)}. Join again.", code="no-key"
            )
        ask_by = custody.ask_by or custody.enrol_by
        if keeper.index.now >= ask_by:
            raise PolicyError(
                f"The upload of dataset {short(dataset.id)} has waited too long. It is erased at "
                f"{show_time(custody.enrol_by)}: join again then.",
                code="no-key",
            )
        promised = max(custody.promised, gas)
        if signature is not None:
            more = promises.enrolment_gas(promised) + promised - custody.promised
            _check_budget(keeper, sender, more, price)
        # The key is kept for as long as any confirmation of it can land.
        lasting = max(custody.enrol_by, enrolment.valid_until)
        if (lasting, promised) != (custody.enrol_by, custody.promised):
            kept = custody.replace(enrol_by=lasting, ask_by=ask_by, promised=promised)
            keeper.custody.put(dataset.id, kept)
        if signature is None:
            return Permit(signature=keeper.sign(signing.confirm(enrolment)))
        keeper.enrolments.put(dataset.id, enrolling)
    keeper.host.busy.set()
    return Permit(signature=b"")


def revoke(keeper: Keeper, _: str, revoking: Revoking) -> Permit:
    dataset = revoking.dataset
    gas = _check_signature(keeper, dataset.owner, signing.revoke(dataset.id), revoking.signature)
    price = keeper.gas_price()
    with keeper.lock:
        if (custody := keeper.custody.get(dataset.id)) is None:
            raise PolicyError(
                f"The keeper holds no key of dataset {short(dataset.id)}, so no job can use it. "
                "To record that on chain, get some ether and revoke again.",
                code="no-key",
            )
        # Whoever was let in without ether has the gas to be let out.
        if gas > custody.promised:
            _check_budget(keeper, dataset.owner, gas - custody.promised, price)
            keeper.custody.put(dataset.id, custody.replace(promised=gas))
        keeper.revocations.put(dataset.id, revoking)
    keeper.host.busy.set()
    return Permit(signature=b"")


def _check_enrolment(keeper: Keeper, ledger: Ledger, enrolment: Enrolment) -> None:
    dataset, replaces = enrolment.dataset, enrolment.replaces
    rules.check_open(ledger, keeper.listing(ledger, dataset.terms), keeper.index.now)
    check_not_revoked(ledger, dataset)
    if replaces and replaces.id in ledger.revoked:
        raise PolicyError(
            f"Dataset {short(replaces.id)} is revoked already. Join without --replace.",
            code="revoked",
        )
    if not 0 < enrolment.valid_until - keeper.index.now <= ENROL_SECONDS:
        raise InputError("The enrolment has expired, or lasts too long. Check your clock.")


def _check_signature(keeper: Keeper, owner: str, statement: bytes, signature: bytes) -> int:
    """Returns the most gas that a revocation costs, with a signature of this kind."""
    if keeper.market.domain.signer(statement, signature) == owner:
        return promises.REVOCATION_GAS
    if not keeper.market.is_signed(owner, statement, signature):
        raise bad_signature(owner)
    return promises.REVOCATION_GAS + promises.WALLET_GAS


def _check_budget(keeper: Keeper, owner: str, gas: int, price: int) -> None:
    if not promises.can_add(keeper, owner, gas, price):
        raise PolicyError(
            "The keeper has spent its budget for other people's gas. Get some ether for this "
            "account and try again, or ask the operator to admit it.",
            code="not-sponsored",
        )


def _check_ether(keeper: Keeper) -> None:
    waiting = promises.enrolment_gas(promises.REVOCATION_GAS) * len(keeper.enrolments.items())
    if not keeper.can_afford(promises.RESERVE_GAS + waiting):
        raise UnavailableError(
            "The keeper is short of ether for gas. Get some for this account, or try again later.",
            code="not-sponsored",
        )
