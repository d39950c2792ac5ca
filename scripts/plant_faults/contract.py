"""Faults in copies of the contract. The state machine must catch each. It needs anvil."""

from collections import Counter
from collections.abc import Iterator

from harness.anvil import anvil
from privacyguard.trusted.chain.rpc import Rpc
from tests.contracts.machine import explore
from tests.support.variants import compile_edited, shipped

# The test suite makes as many runs, and shows that they pass on the contract as it is.
RUNS = 8

# One for each promise: the module, its text, and the fault.
FAULTS = {
    "Change is kept, and owed to nobody": (
        "money",
        "self.owe(msg.sender, sent - amount)",
        "self.owe(msg.sender, 0)",
    ),
    "A refunded request stays open": (
        "escrow",
        "self.requests[r.terms][r.number] = empty(bytes32)\n    books.settle(r.terms, r.number, F",
        "books.settle(r.terms, r.number, F",
    ),
    "Any share is accepted": ("escrow", "keccak256(reveal.share) == r.shareHash", "True"),
    "An offer sells one use too many": (
        "escrow",
        "offer.uses < convert(",
        "offer.uses <= convert(",
    ),
    "A subset's job pays the whole offer too": (
        "escrow",
        "books.settle(r.terms, r.number, subset == empty(bytes32))",
        "books.settle(r.terms, r.number, True)",
    ),
}


def catch(module: str, right: str, wrong: str) -> str | None:
    """What the machine objects to, if anything."""
    with shipped(compile_edited(module, (right, wrong))), anvil() as url:
        try:
            explore(Rpc(url), Counter(), RUNS)
        except AssertionError as error:
            return str(error) or "the ledger differs"
    return None


def plant() -> Iterator[tuple[str, str | None]]:
    """Each fault, and what caught it."""
    for name, fault in FAULTS.items():
        yield name, catch(*fault)
