"""Paying owners who have earned enough, so that they need no ether of their own."""

import logging
import time
from collections import Counter, defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate

from privacyguard.trusted import limits
from privacyguard.trusted.chain.rpc import NodeError
from privacyguard.trusted.errors import PolicyError
from privacyguard.trusted.keeper import promises
from privacyguard.trusted.keeper.core import Keeper
from privacyguard.trusted.protocol.ledger import Listing
from privacyguard.trusted.protocol.structs import Dataset, Terms

log = logging.getLogger(__name__)

# An ordinary payout's gas limit fits this. A wallet that burns gas has to pay its own way.
_PAYOUT_GAS = 250_000
_CLAIM_GAS = 100_000
_RETRY_SECONDS = 3600

# With less ether than this much gas costs, a keeper collects the fees that are paid to itself.
_LOW_GAS = 10 * promises.RESERVE_GAS


@dataclass(frozen=True)
class _Claim:
    terms: Terms
    dataset: Dataset
    amount: int


class Payouts:
    """Each call looks at one owner, so that a reveal never waits for more than one payout."""

    def __init__(self, keeper: Keeper) -> None:
        self._keeper = keeper
        self._not_before: dict[str, float] = {}
        self._looked_at = b""
        self._since: object = None
        self._queue: deque[list[_Claim]] = deque()

    def __call__(self) -> None:
        keeper, threshold = self._keeper, self._keeper.payout_threshold
        if threshold is None:
            return
        if not self._queue and keeper.index.head.hash != self._looked_at:
            self._looked_at = keeper.index.head.hash
            with keeper.index.read(fresh=False) as ledger:
                # Only a job's end adds to what is owed, and a failure is tried again in time.
                since = ledger, len(ledger.jobs), len(ledger.open), time.monotonic() // 600
            self._queue.extend(self._due(threshold) if since != self._since else ())
            self._since = None if self._queue else since
        if not self._queue:
            return
        claims = self._queue[0]
        owner = claims[0].dataset.owner
        try:
            self._pay(owner, claims, threshold)
        # A node has words of its own for a wallet that burns all the gas.
        except (PolicyError, NodeError) as error:
            log.warning("No payout to %s: %s", owner, error)
            self._not_before[owner] = time.monotonic() + _RETRY_SECONDS
        self._queue.popleft()
        keeper.host.busy.set()

    def _due(self, threshold: int) -> Iterator[list[_Claim]]:
        by_owner = defaultdict(list)
        with self._keeper.index.read(fresh=False) as ledger:
            for listing in ledger.listings.values():
                if listing.terms.keeper == self._keeper.address:
                    for claim in _claims(listing):
                        by_owner[claim.dataset.owner].append(claim)
        now = time.monotonic()
        for owner, claims in by_owner.items():
            if sum(c.amount for c in claims) >= threshold and self._not_before.get(owner, 0) <= now:
                yield sorted(claims, key=lambda claim: -claim.amount)[: limits.CLAIMS]

    def _pay(self, owner: str, claims: list[_Claim], threshold: int) -> None:
        keeper, pairs = self._keeper, [(claim.terms, claim.dataset) for claim in claims]
        payable = keeper.market.payable(owner, pairs) - keeper.market.credit(owner)
        # The ledger lags the head, where she may be paid already.
        if payable < max(min(threshold, sum(claim.amount for claim in claims)), 1):
            return
        call = keeper.market.withdraw(owner, pairs)
        gas = keeper.sender.gas_limit(call)
        if gas > keeper.costs.gas(_PAYOUT_GAS + _CLAIM_GAS * len(claims)):
            raise PolicyError("Her wallet takes too much gas.")
        if not promises.can_add(keeper, owner, gas, keeper.gas_price()):
            raise PolicyError("The gas budget is spent.")
        if not keeper.can_afford(promises.RESERVE_GAS + gas):
            raise PolicyError(f"The keeper, {keeper.address}, is short of ether.")
        if keeper.spend(call, gas) is None:
            raise PolicyError("The transaction was reverted.")


def _claims(listing: Listing) -> Iterator[_Claim]:
    """What each dataset is owed, in one pass: `Listing.earned` would take one for each."""
    done = [escrow.state == "completed" for escrow in listing.escrows]
    pairs = list(zip(done, listing.escrows, strict=True))
    whole = [0, *accumulate(int(paid and not escrow.subset) for paid, escrow in pairs)]
    picked = Counter(name for paid, escrow in pairs if paid for name in escrow.subset)
    for name, holding in listing.holdings.items():
        uses = whole[-1 if holding.end is None else holding.end] - whole[holding.start]
        if amount := (uses + picked[name]) * listing.terms.net_price - holding.collected:
            yield _Claim(listing.terms, holding.dataset, amount)


def refuel(keeper: Keeper) -> None:
    """A broker with no other payee turns its fees into gas money."""
    market = keeper.market
    if keeper.tariff.payee != keeper.address or market.currency.token:
        return
    if keeper.can_afford(_LOW_GAS) or not keeper.can_afford(_PAYOUT_GAS):
        return
    if market.credit(keeper.address) > _PAYOUT_GAS * keeper.gas_price():
        call = market.withdraw(keeper.address, [])
        keeper.spend(call, keeper.sender.gas_limit(call))
