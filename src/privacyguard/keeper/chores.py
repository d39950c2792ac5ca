"""What a keeper does unasked, besides revealing: batches and erasure."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

from privacyguard import limits
from privacyguard.chain.sender import Call
from privacyguard.errors import PolicyError
from privacyguard.keeper.core import Keeper
from privacyguard.keeper.grants import counts
from privacyguard.keeper.records import Custody
from privacyguard.protocol import rules
from privacyguard.protocol.ledger import Ledger
from privacyguard.protocol.structs import Enrolment, Terms
from privacyguard.store import dataset_name

T = TypeVar("T")

# A batch of costly wallets is halved until it fits this.
_BATCH_GAS = 10_000_000


def confirm_enrolments(keeper: Keeper) -> None:
    batches: defaultdict[Terms, list[tuple[Enrolment, bytes]]] = defaultdict(list)
    for name, waiting in keeper.enrolments.items():
        enrolment = waiting.enrolment
        with keeper.index.read(fresh=False) as ledger:
            listing = ledger.listings[enrolment.dataset.terms]
            is_open = rules.status(ledger, listing, keeper.index.now) in ("open", "used up")
        if is_open and keeper.custody.get(name) and not keeper.market.knows(enrolment.dataset):
            batches[listing.terms].append((enrolment, waiting.signature or b""))
        else:
            keeper.enrolments.delete(name)
    for terms, entries in batches.items():
        for enrolment, _ in _send(keeper, entries, partial(keeper.market.confirm, terms)):
            keeper.enrolments.delete(enrolment.dataset.id)


def submit_revocations(keeper: Keeper) -> None:
    entries = []
    for name, waiting in keeper.revocations.items():
        if keeper.market.is_revoked(waiting.dataset):
            keeper.revocations.delete(name)
        else:
            entries.append((waiting.dataset, waiting.signature))
    for dataset, _ in _send(keeper, entries, keeper.market.revoke_signed):
        keeper.revocations.delete(dataset.id)
        # A wallet that takes its signature back has had its free revocation.
        with keeper.lock:
            if (custody := keeper.custody.get(dataset.id)) and custody.sponsored:
                keeper.custody.put(dataset.id, custody.replace(sponsored=False))


def _send(keeper: Keeper, entries: Sequence[T], call: Callable[[Sequence[T]], Call]) -> Sequence[T]:
    """Sends one batch from the front, and returns it."""
    batch = entries[: limits.BATCH]
    while len(batch) > 1 and not _fits(keeper, call(batch)):
        batch = batch[: len(batch) // 2]
    if batch:
        keeper.budget.charge(keeper.sender.send(call(batch)).cost)
        keeper.host.busy.set()
    return batch


def _fits(keeper: Keeper, call: Call) -> bool:
    try:
        return keeper.sender.estimate(call) <= _BATCH_GAS
    except PolicyError:
        return False


def erase(keeper: Keeper) -> None:
    """Forgets each key that no request can need again."""
    with keeper.lock:
        with keeper.index.read(fresh=False) as ledger:
            dead = {n: c.dataset for n, c in keeper.custody.items() if _is_dead(keeper, ledger, c)}
            unheard_of = {name for name in dead if name not in ledger.holdings} - ledger.revoked
            old = [name for name, run in keeper.runs.items() if not counts(ledger, name, run)]
        for name in old:
            keeper.runs.delete(name)
        for name, dataset in dead.items():
            # Erasing is final, and a node can leave an event out of its logs.
            if name in unheard_of and keeper.market.knows(dataset):
                continue
            try:
                keeper.host.store.delete(dataset_name(name))
            finally:
                keeper.custody.delete(name)


def _is_dead(keeper: Keeper, ledger: Ledger, custody: Custody) -> bool:
    dataset = custody.dataset
    holding = ledger.holdings.get(dataset.id)
    if holding is None:
        return dataset.id in ledger.revoked or ledger.time >= custody.enrol_by
    ended = rules.status(ledger, ledger.listings[dataset.terms], ledger.time)
    if holding.end is None and ended not in ("closed", "expired"):
        return False
    return not any(
        escrow.request.terms == dataset.terms and escrow.covers(holding)
        for escrow in ledger.open_at(keeper.address)
    )
