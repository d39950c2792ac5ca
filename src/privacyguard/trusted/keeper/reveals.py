"""Revealing shares, which pays the owners.

A share that reaches the node is public, even in a gas estimate. So every check comes first.
"""

import logging
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

from privacyguard.trusted import limits
from privacyguard.trusted.keeper.core import Keeper
from privacyguard.trusted.protocol.encoding import keccak
from privacyguard.trusted.protocol.ledger import Escrow, Ledger

log = logging.getLogger(__name__)

# Upper bounds: for a request in a transaction of its own, and for each dataset of its subset.
_REVEAL_GAS = 125_000
_PICK_GAS = 10_000

_Commitment = tuple[str, bytes, bytes | None]


def is_wrong(keeper: Keeper, ledger: Ledger, escrow: Escrow) -> bool:
    """Whether the consumer committed to a wrong hash, here or elsewhere in the same commitment."""
    return any(
        keccak(keeper.share(other, other.run or b"")) != other.request.share_hash
        for other in ledger.jobs[escrow.request.consumer, escrow.job]
        if other.request.keeper == keeper.address and _commitment(other) == _commitment(escrow)
    )


def _commitment(escrow: Escrow) -> _Commitment:
    return escrow.request.consumer, escrow.job, escrow.transactions.get("committed")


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
        self._shown: set[_Commitment] = set()
        self.waiting = False

    def __call__(self) -> None:
        keeper = self._keeper
        keeper.sender.follow_up()
        self.waiting = bool(due := self._due())
        for batch in _batches(due):
            # The head may know of a reveal, a refund or a reorganisation that isn't confirmed.
            standing = [escrow for escrow in batch if keeper.market.stands(escrow.request)]
            if not standing:
                continue
            if not keeper.sender.can_afford(reveal_gas(standing) * 5 // 4 + 50_000):
                log.warning("Can't reveal: %s needs ether for gas.", keeper.address)
                continue
            # Earlier batches took time, so the deadline is checked now.
            if not (ready := [escrow for escrow in standing if self._has_time(escrow, batch)]):
                continue
            self._shown.update(_commitment(escrow) for escrow in ready)
            shares = [(escrow, keeper.share(escrow, escrow.run or b"")) for escrow in ready]
            call = keeper.market.complete(shares)
            if cost := keeper.spend(call, keeper.sender.gas_limit(call)):
                whole = reveal_gas(ready)
                parts = (income(keeper, e, cost * reveal_gas([e]) // whole) for e in ready)
                keeper.budget.charge(-sum(parts))

    def _due(self) -> list[list[Escrow]]:
        """The right commitments, each with all of this keeper's requests in it."""
        keeper = self._keeper
        groups: defaultdict[_Commitment, list[Escrow]] = defaultdict(list)
        with keeper.index.read(fresh=False) as ledger:
            for escrow in ledger.open_at(keeper.address):
                if escrow.state == "committed":
                    groups[_commitment(escrow)].append(escrow)
            self._shown &= groups.keys()
            return [
                [replace(escrow) for escrow in group]
                for group in groups.values()
                if self._has_time(group[0], group) and not is_wrong(keeper, ledger, group[0])
            ]

    def _has_time(self, escrow: Escrow, among: Sequence[Escrow]) -> bool:
        name = _commitment(escrow)
        deadline = min(e.request.deadline for e in among if _commitment(e) == name)
        # Once a share is out, there is nothing to lose by trying until the last moment.
        margin = 0 if name in self._shown else self._keeper.settings.chain.margin
        return self._keeper.index.now + margin < deadline


def _batches(groups: Sequence[list[Escrow]]) -> Iterator[list[Escrow]]:
    """As many whole commitments in a transaction as fit."""
    batch: list[Escrow] = []
    for group in filter(_fits, groups):
        if not _fits(batch + group):
            yield batch
            batch = []
        batch += group
    if batch:
        yield batch


def _fits(escrows: Sequence[Escrow]) -> bool:
    picks = sum(len(escrow.subset) for escrow in escrows)
    return len(escrows) <= limits.OFFERS_IN_JOB and picks <= limits.DATASETS_IN_SUBSET
