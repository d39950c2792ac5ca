"""Holding a keeper's ledger to the contract's state, since a node can leave events out."""

import random
import time
from collections.abc import Iterator

from privacyguard.trusted.keeper.core import Keeper
from privacyguard.trusted.protocol import facts
from privacyguard.trusted.protocol.facts import Fact
from privacyguard.trusted.protocol.ledger import Ledger

_ROUND_SECONDS = 60
_SAMPLE = 8


def datasets(keeper: Keeper, ledger: Ledger, terms: bytes) -> Iterator[Fact]:
    """Proves that the ledger has the right datasets for one of this keeper's offers.

    Where the count is right, a lost revocation needs a lost confirmation to hide it, and only an
    upload that still waits here can have been confirmed. So either list settles it.
    """
    yield facts.offer(ledger, terms)
    holdings = ledger.listings[terms].holdings
    active = [holding.dataset for holding in holdings.values() if holding.end is None]
    held = (custody.dataset for custody in keeper.custody.unsettled(ledger))
    waiting = [dataset for dataset in held if dataset.terms == terms and dataset.id not in holdings]
    yield from (facts.dataset(ledger, dataset) for dataset in min(waiting, active, key=len))


def sample(ledger: Ledger, terms: bytes) -> Iterator[Fact]:
    """For another keeper's offer. That keeper proves it, and a CEE takes only grants that agree."""
    yield facts.offer(ledger, terms)
    active = ledger.listings[terms].active()
    for dataset in random.sample(active, min(len(active), _SAMPLE)):
        yield facts.dataset(ledger, dataset)


class Rounds:
    """Each minute, checks the open requests and one offer, so that a lost event only delays."""

    def __init__(self, keeper: Keeper) -> None:
        self._keeper, self._turn = keeper, 0
        self._last = time.monotonic()

    def __call__(self) -> None:
        if time.monotonic() >= self._last + _ROUND_SECONDS:
            self._last, self._turn = time.monotonic(), self._turn + 1
            self._keeper.index.check(self._facts, fresh=False)

    def _facts(self, ledger: Ledger) -> Iterator[Fact]:
        keeper = self._keeper
        yield facts.offer_count(ledger)
        yield facts.retirement(ledger, keeper.address)
        if offers := sorted(keeper.custody.offers.copy().keys() & ledger.listings.keys()):
            yield facts.offer(ledger, offers[self._turn % len(offers)])
        yield from map(facts.request, ledger.open_at(keeper.address))
