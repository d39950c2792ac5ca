"""Ending requests that can't be completed, so that they hold no use, money or key."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace

from privacyguard.trusted import limits
from privacyguard.trusted.chain.flight import Call
from privacyguard.trusted.errors import PolicyError
from privacyguard.trusted.keeper import promises
from privacyguard.trusted.keeper.core import Keeper
from privacyguard.trusted.keeper.jobs.swap import Swap
from privacyguard.trusted.protocol import facts
from privacyguard.trusted.protocol.ledger import Escrow, Ledger
from privacyguard.trusted.protocol.structs import Request

log = logging.getLogger(__name__)

_REFUND_GAS = 130_000  # an upper bound, for a request in a transaction of its own


def reject_void(keeper: Keeper) -> None:
    """If she cancelled these after their deadline, each use would stay spent, and unpaid."""
    with keeper.index.read(fresh=False) as ledger:
        swaps = Swap.committed(keeper, ledger)
    with keeper.deciding:
        void = [swap for swap in swaps if swap.is_void()]
    if not void:
        return

    def look(ledger: Ledger) -> tuple[list[Escrow], list[facts.Fact]]:
        names = {swap.name for swap in void}
        still = [s for s in Swap.committed(keeper, ledger) if s.name in names and s.is_void()]
        proof = [facts.request(escrow) for swap in still for escrow in swap.escrows]
        return [escrow for swap in still for escrow in swap.mine], proof

    _send(keeper, keeper.market.reject, keeper.index.proven(look, fresh=False))


def cancel_overdue(keeper: Keeper) -> None:
    """After a margin, in which the consumer can do it at her own cost."""
    late = keeper.index.now - keeper.settings.chain.margin
    with keeper.index.read(fresh=False) as ledger:
        overdue = [replace(e) for e in ledger.open_at(keeper.address) if e.request.deadline <= late]
    _send(keeper, keeper.market.cancel, overdue)


def _send(
    keeper: Keeper, build: Callable[[Sequence[Request]], Call], escrows: Sequence[Escrow]
) -> None:
    batch: list[Escrow] = []
    for escrow in escrows:
        if len(batch) < limits.BATCH and _is_worth(keeper, escrow, len(batch) + 1):
            batch.append(escrow)
    standing = [escrow.request for escrow in batch if keeper.market.stands(escrow.request)]
    if len(standing) < len(batch):
        names = {(escrow.request.terms, escrow.request.number) for escrow in batch}
        keeper.index.check(
            lambda now: [facts.request(now.open[n]) for n in names & now.open.keys()]
        )
    if not standing or not keeper.can_afford(promises.RESERVE_GAS + _REFUND_GAS * len(standing)):
        return
    call = build(standing)
    try:
        keeper.spend(call, keeper.sender.gas_limit(call))
    except PolicyError as error:  # somebody else was first, or the chain's clock is behind ours
        log.info("No refund was sent: %s", error)


def _is_worth(keeper: Keeper, escrow: Escrow, size: int) -> bool:
    """A use that comes back is freed even past the budget, or spending that would drain offers."""
    with keeper.index.read(fresh=False) as ledger:
        listing = ledger.listings.get(escrow.request.terms)
    return bool(listing and listing.terms.max_uses) or promises.can_add(
        keeper, escrow.request.consumer, _REFUND_GAS * size, keeper.gas_price()
    )
