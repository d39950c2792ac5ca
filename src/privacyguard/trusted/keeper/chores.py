"""What a keeper does unasked, besides revealing: batches and erasure."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass

from privacyguard.trusted import limits
from privacyguard.trusted.chain.flight import Call
from privacyguard.trusted.errors import PolicyError
from privacyguard.trusted.keeper.core import Keeper
from privacyguard.trusted.keeper.jobs.grants import counts
from privacyguard.trusted.keeper.promises import WALLET_GAS
from privacyguard.trusted.keeper.records import Custody
from privacyguard.trusted.protocol import facts, rules, signing
from privacyguard.trusted.protocol.facts import Fact
from privacyguard.trusted.protocol.ledger import Ledger
from privacyguard.trusted.protocol.structs import Enrolment, Terms
from privacyguard.trusted.store import dataset_name

log = logging.getLogger(__name__)

# With this many that use all the gas they may, a full batch still fits a transaction.
_WALLETS = 8


@dataclass
class _Batch:
    """Each batch is tried once, since one that is sent again could cost without end."""

    keeper: Keeper
    size: int = 0
    wallets: int = 0

    @property
    def is_full(self) -> bool:
        return self.size == limits.BATCH or self.wallets == _WALLETS

    def count(self, owner: str, statement: bytes, signature: bytes) -> None:
        self.size += 1
        self.wallets += self.keeper.market.domain.signer(statement, signature) != owner

    def send(self, call: Call) -> None:
        try:
            # A wallet can be cheap in the estimate and dear in the block, to starve the others.
            gas = self.keeper.sender.gas_limit(call, spare=self.wallets * WALLET_GAS)
        except PolicyError as error:
            log.warning("A batch of %d is dropped: %s", self.size, error)
            self.keeper.host.busy.set()
            return
        if self.keeper.spend(call, gas) is None:
            log.warning("A batch of %d was reverted, and is dropped.", self.size)


def confirm_enrolments(keeper: Keeper) -> None:
    """Sends one batch, for the offer that has waited longest."""
    batch, entries = _Batch(keeper), []
    terms: Terms | None = None
    for name, waiting in keeper.enrolments.items():
        enrolment, signature = waiting.enrolment, waiting.signature or b""
        if batch.is_full or (terms and terms.id != enrolment.dataset.terms):
            continue
        if (found := _terms_if_valid(keeper, enrolment)) is None:
            keeper.enrolments.delete(name)
            continue
        terms = found
        entries.append((enrolment, signature))
        batch.count(enrolment.dataset.owner, signing.enrol(enrolment), signature)
    if terms:
        batch.send(keeper.market.confirm(terms, entries))
        keeper.enrolments.delete(*(enrolment.dataset.id for enrolment, _ in entries))


def _terms_if_valid(keeper: Keeper, enrolment: Enrolment) -> Terms | None:
    dataset, replaces = enrolment.dataset, enrolment.replaces
    with keeper.index.read(fresh=False) as ledger:
        listing, now = ledger.listings.get(dataset.terms), keeper.index.now
        if listing is None or rules.status(ledger, listing, now) in ("closed", "expired"):
            return None
        if now >= enrolment.valid_until or (replaces and replaces.id in ledger.revoked):
            return None
    # She may have sent a transaction of her own meanwhile.
    if keeper.custody.get(dataset.id) is None or keeper.market.knows(dataset):
        return None
    return listing.terms


def submit_revocations(keeper: Keeper) -> None:
    batch, entries = _Batch(keeper), []
    for name, waiting in keeper.revocations.items():
        if batch.is_full:
            break
        if keeper.market.is_revoked(waiting.dataset):
            _end_revocations(keeper, [name])
        else:
            entries.append((waiting.dataset, waiting.signature))
            batch.count(waiting.dataset.owner, signing.revoke(name), waiting.signature)
    if entries:
        batch.send(keeper.market.revoke_signed(entries))
        _end_revocations(keeper, (dataset.id for dataset, _ in entries))


def _end_revocations(keeper: Keeper, names: Iterable[bytes]) -> None:
    for name in names:
        # A wallet that takes its signature back has had its free revocation.
        with keeper.lock:
            if custody := keeper.custody.get(name):
                keeper.custody.put(name, custody.replace(promised=0))
            keeper.revocations.delete(name)


def erase(keeper: Keeper) -> None:
    """Forgets each key that no request can need again."""

    def look(ledger: Ledger) -> tuple[list[bytes], list[Fact]]:
        doubtful = {custody.dataset.id: custody for custody in keeper.custody.unsettled(ledger)}
        for terms, names in keeper.custody.offers.items():
            if _has_ended(ledger, terms):
                doubtful |= {name: c for name in names if (c := keeper.custody.get(name))}
        dead = [c.dataset for c in doubtful.values() if _is_dead(keeper, ledger, c)]
        # Erasing is final, and the ledger may lack a confirmation, or a request.
        proof = [facts.offer(ledger, terms) for terms in {dataset.terms for dataset in dead}]
        proof += [facts.dataset(ledger, d) for d in dead if d.id not in ledger.holdings]
        return [dataset.id for dataset in dead], proof

    with keeper.lock:
        for name in keeper.index.proven(look, fresh=False):
            try:
                keeper.host.store.delete(dataset_name(name))
            finally:
                keeper.custody.delete(name)
        _forget_jobs(keeper)
        _end_arrivals(keeper)


def _forget_jobs(keeper: Keeper) -> None:
    with keeper.index.read(fresh=False) as ledger:
        old = [name for name, run in keeper.runs.items() if not counts(ledger, name, run)]
        over = [name for name, shown in keeper.shown.items() if ledger.time >= shown.until]
    if old:
        keeper.runs.delete(*old)
    if over:
        keeper.shown.delete(*over)


def _end_arrivals(keeper: Keeper) -> None:
    """A keeper that died between storing and sealing left a ciphertext that nobody can read."""
    with keeper.index.read(fresh=False) as ledger:
        arrivals = keeper.arrivals.items()
        kept = {
            name
            for name, arrival in arrivals
            if keeper.custody.get(arrival.dataset) or arrival.dataset in ledger.holdings
        }
        late = {name for name, arrival in arrivals if ledger.time >= arrival.seal_by}
    for name in late - kept:
        keeper.host.store.delete(name.decode())
    if kept or late:
        keeper.arrivals.delete(*kept | late)


def _has_ended(ledger: Ledger, terms: bytes) -> bool:
    listing = ledger.listings.get(terms)
    return bool(listing and rules.status(ledger, listing, ledger.time) in ("closed", "expired"))


def _is_dead(keeper: Keeper, ledger: Ledger, custody: Custody) -> bool:
    dataset = custody.dataset
    holding = ledger.holdings.get(dataset.id)
    if holding is None:
        return dataset.id in ledger.revoked or ledger.time >= custody.enrol_by
    if holding.end is None and not _has_ended(ledger, dataset.terms):
        return False
    return not any(
        escrow.request.terms == dataset.terms and escrow.covers(holding)
        for escrow in ledger.open_at(keeper.address)
        if ledger.time < escrow.request.deadline
    )
