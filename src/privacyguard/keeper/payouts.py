"""Paying owners who have earned enough, so that they need no ether of their own."""

import logging
import time
from collections import defaultdict

from privacyguard import limits
from privacyguard.errors import PolicyError
from privacyguard.keeper.core import Keeper
from privacyguard.protocol.structs import Dataset, Terms

log = logging.getLogger(__name__)

# An ordinary payout fits this for each dataset. A wallet that burns gas has to pay its own way.
_CLAIM_GAS = 250_000
_RETRY_SECONDS = 3600
_AT_ONCE = 8  # so that reveals never wait long


class Payouts:
    def __init__(self, keeper: Keeper) -> None:
        self._keeper = keeper
        self._not_before: dict[str, float] = {}
        self._looked_at = b""

    def __call__(self) -> None:
        keeper = self._keeper
        if keeper.payout_threshold is None or keeper.index.head.hash == self._looked_at:
            return
        self._looked_at = keeper.index.head.hash
        for owner, claims in list(self._due(keeper.payout_threshold).items())[:_AT_ONCE]:
            try:
                self._pay(owner, claims[: limits.CLAIMS])
            except PolicyError as error:
                log.warning("No payout to %s: %s", owner, error)
                self._not_before[owner] = time.monotonic() + _RETRY_SECONDS

    def _due(self, threshold: int) -> dict[str, list[tuple[Terms, Dataset]]]:
        owed: defaultdict[str, int] = defaultdict(int)
        claims = defaultdict(list)
        with self._keeper.index.read(fresh=False) as ledger:
            for listing in ledger.listings.values():
                if listing.terms.keeper != self._keeper.address:
                    continue
                for holding in listing.holdings.values():
                    if amount := listing.earned(holding) - holding.collected:
                        owed[holding.dataset.owner] += amount
                        claims[holding.dataset.owner].append((listing.terms, holding.dataset))
        now = time.monotonic()
        return {
            owner: claims[owner]
            for owner, amount in owed.items()
            if amount >= threshold and self._not_before.get(owner, 0) <= now
        }

    def _pay(self, owner: str, claims: list[tuple[Terms, Dataset]]) -> None:
        keeper = self._keeper
        # The ledger lags the head, where she may be paid already.
        if keeper.market.payable(owner, claims) <= keeper.market.credit(owner):
            return
        call = keeper.market.withdraw(owner, claims)
        gas = keeper.sender.estimate(call)
        if gas > _CLAIM_GAS * len(claims):
            raise PolicyError("Her wallet takes too much gas.")
        if not keeper.knows(owner) and not keeper.budget.allows(keeper.gas_cost(gas)):
            raise PolicyError("The gas budget is spent.")
        keeper.budget.charge(keeper.sender.send(call).cost)
        keeper.host.busy.set()
