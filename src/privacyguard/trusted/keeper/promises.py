"""Gas that a keeper has agreed to spend, and has not spent yet. The budget holds it back."""

from collections.abc import Iterable

from privacyguard.trusted.keeper.core import Keeper
from privacyguard.trusted.keeper.jobs.reveals import income, reveal_gas
from privacyguard.trusted.protocol.ledger import Escrow

# Upper bounds under Prague, for an entry in a batch of its own. `Costs` scales them to the chain.
REVOCATION_GAS = 80_000
WALLET_GAS = 480_000  # more for a wallet: what the market lets it burn, and the longest signature

# No new enrolment or payout touches the last of the ether, which is for reveals and revocations.
RESERVE_GAS = 1_500_000


def enrolment_gas(revocation_gas: int) -> int:
    """An enrolment checks the same kind of signature, and may revoke a dataset too."""
    return revocation_gas + 70_000


def loss(keeper: Keeper, escrows: Iterable[Escrow], price: int) -> int:
    """What revealing these may cost beyond what each pays."""
    costs = ((escrow, reveal_gas([escrow]) * price) for escrow in escrows)
    return sum(max(cost - income(keeper, escrow, cost), 0) for escrow, cost in costs)


def can_add(keeper: Keeper, account: str, gas: int, price: int) -> bool:
    """Whether the keeper may spend this on the account, besides all that it has promised."""
    if keeper.knows(account):
        return True
    gas += keeper.custody.promised
    for name, _ in keeper.enrolments.items():
        if (custody := keeper.custody.get(name)) and not keeper.knows(custody.dataset.owner):
            gas += enrolment_gas(custody.promised)
    with keeper.index.read(fresh=False) as ledger:
        escrows = [
            e for e in ledger.open_at(keeper.address) if keeper.index.now < e.request.deadline
        ]
    return keeper.budget.allows(gas * price + loss(keeper, escrows, price))
