"""Revealing shares, which pays the owners.

A share that reaches the node is public, even in a gas estimate. So every check comes first.
"""

import logging
from collections import defaultdict
from collections.abc import Iterator, Sequence

from privacyguard.trusted import limits
from privacyguard.trusted.errors import PrivacyGuardError
from privacyguard.trusted.keeper.core import Keeper
from privacyguard.trusted.keeper.jobs.swap import Swap
from privacyguard.trusted.keeper.records import Shown
from privacyguard.trusted.protocol import facts
from privacyguard.trusted.protocol.ledger import Escrow

log = logging.getLogger(__name__)

# Upper bounds under Prague: for a request on its own, and for each dataset of its subset.
_REVEAL_GAS = 125_000
_PICK_GAS = 10_000

_Group = tuple[Swap, list[Escrow]]


def reveal_gas(escrows: Sequence[Escrow]) -> int:
    return sum(_REVEAL_GAS + _PICK_GAS * len(escrow.subset) for escrow in escrows)


def income(keeper: Keeper, escrow: Escrow, cost: int) -> int:
    """What completing it, for this cost, brings the keeper's operator, in ether."""
    earned = escrow.request.amount if keeper.owner else escrow.request.fees
    if keeper.market.currency.token is None:
        return earned
    # A token has no price here. An operator who sets a least fee has said that it covers the gas.
    return cost if 0 < keeper.tariff.min_fee * max(len(escrow.subset), 1) <= earned else 0


class Reveals:
    def __init__(self, keeper: Keeper) -> None:
        self._keeper = keeper
        self.waiting = False

    def __call__(self) -> None:
        keeper = self._keeper
        keeper.sender.follow_up()
        with keeper.index.read(fresh=False) as ledger:
            swaps = Swap.committed(keeper, ledger)
        due = [s for s in swaps if (s.is_out() or s.is_ready()) and not s.is_wrong()]
        groups = [(swap, escrows) for swap in due for escrows in self._by_urgency(swap)]
        self.waiting, failures = bool(groups), []
        for batch in _batches(groups, keeper.index.now + keeper.settings.chain.margin):
            try:
                self._send(batch)
            except PrivacyGuardError as error:
                failures.append(error)
        if failures:
            raise failures[0]

    def _by_urgency(self, swap: Swap) -> list[list[Escrow]]:
        """A job's shares go together. Once one is out, each goes until its own deadline."""
        mine = [escrow for escrow in swap.mine if escrow.state == "committed"]
        if not swap.is_out():
            return [mine]
        by_deadline = defaultdict(list)
        for escrow in mine:
            by_deadline[escrow.request.deadline].append(escrow)
        return [group for end, group in by_deadline.items() if self._keeper.index.now < end]

    def _send(self, batch: Sequence[_Group]) -> None:
        keeper = self._keeper
        standing = [
            (swap, found) for swap, group in batch if (found := self._standing(swap, group))
        ]
        if not standing:
            return
        gas = sum(reveal_gas(escrows) for _, escrows in standing)
        if not keeper.sender.can_afford(keeper.costs.gas(gas * 5 // 4 + 50_000)):
            log.warning("Can't reveal: %s needs ether for gas.", keeper.address)
            return
        ready = [escrow for swap, escrows in standing for escrow in self._decide(swap, escrows)]
        if not ready:
            return
        call = keeper.market.complete([(e, keeper.share(e, e.run or b"")) for e in ready])
        whole = reveal_gas(ready)
        if (cost := keeper.spend(call, keeper.sender.gas_limit(call), whole)) is not None:
            parts = (income(keeper, e, cost * reveal_gas([e]) // whole) for e in ready)
            keeper.budget.charge(-sum(parts))

    def _standing(self, swap: Swap, escrows: list[Escrow]) -> list[Escrow]:
        """The head may know of a reveal, a refund or a reorganisation that isn't confirmed."""
        keeper = self._keeper
        standing = [escrow for escrow in escrows if keeper.market.stands(escrow.request)]
        if swap.is_out():
            return standing
        others = (e for e in swap.escrows if e.request.keeper != keeper.address)
        if standing == escrows and all(keeper.index.stands(other.request) for other in others):
            return standing
        # Only the ledger can say which it is, unless it has lost the event.
        keeper.index.check(lambda ledger: map(facts.request, ledger.siblings(escrows[0])))
        with keeper.index.read(fresh=False) as ledger:
            return standing if Swap.of(keeper, ledger, escrows[0]).is_out() else []

    def _decide(self, swap: Swap, escrows: list[Escrow]) -> list[Escrow]:
        """Earlier batches took time, so the deadlines are checked now."""
        keeper = self._keeper
        with keeper.deciding:
            if not swap.is_out():
                if not swap.is_ready():
                    return []
                until = max(escrow.request.deadline for escrow in escrows)
                keeper.shown.note(swap.name, Shown(until=until))
        return [escrow for escrow in escrows if keeper.index.now < escrow.request.deadline]


def _batches(groups: Sequence[_Group], soon: int) -> Iterator[list[_Group]]:
    """As many in a transaction as fit. One that may be mined too late would revert all others."""
    batch: list[_Group] = []
    for group in sorted(groups, key=_deadline):
        if _deadline(group) <= soon:
            yield [group]
            continue
        if batch and not _fits([escrow for _, escrows in (*batch, group) for escrow in escrows]):
            yield batch
            batch = []
        batch.append(group)
    if batch:
        yield batch


def _deadline(group: _Group) -> int:
    return min(escrow.request.deadline for escrow in group[1])


def _fits(escrows: Sequence[Escrow]) -> bool:
    picks = sum(len(escrow.subset) for escrow in escrows)
    return len(escrows) <= limits.OFFERS_IN_JOB and picks <= limits.DATASETS_IN_SUBSET
