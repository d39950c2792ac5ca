"""What this chain charges for the keeper's calls, whose gas is bounded under Prague's rules."""

import math
import time
from contextlib import suppress

from privacyguard.trusted.chain.fees import going_rate
from privacyguard.trusted.chain.index import Index
from privacyguard.trusted.chain.market import Market
from privacyguard.trusted.chain.receipts import Mined
from privacyguard.trusted.chain.rpc import Block
from privacyguard.trusted.chain.sender import Sender
from privacyguard.trusted.errors import PolicyError
from privacyguard.trusted.protocol.structs import NO_DATASET

_PROBE_GAS = 52_000  # under Prague, to revoke a dataset that nobody has, which writes a new word
_PROBE_SECONDS = 600


class Costs:
    """A fork can make state dearer, and a layer 2 adds a fee. Estimates and receipts show both."""

    def __init__(self, market: Market, index: Index, sender: Sender, address: str) -> None:
        self._market, self._index, self._sender = market, index, sender
        self._probe = market.revoke(NO_DATASET.replace(owner=address))
        self._estimated, self._paid, self._probe_at = 1.0, 1.0, 0.0
        self._l1_price = 0
        self._going: tuple[Block | None, int] = None, 0

    def gas(self, bound: int) -> int:
        """What a bound comes to here."""
        if time.monotonic() >= self._probe_at:
            with suppress(PolicyError):
                self._estimated = max(self._sender.estimate(self._probe) / _PROBE_GAS, 1)
            self._probe_at = time.monotonic() + _PROBE_SECONDS
        return math.ceil(bound * max(self._estimated, self._paid))

    def price(self) -> int:
        """The most that a unit of gas may cost now. The node is asked once for each block."""
        if self._going[0] != (head := self._index.head):
            self._going = head, going_rate(self._market.rpc).most
        return self._going[1] + 2 * self._l1_price

    def note(self, receipt: Mined, bound: int | None) -> None:
        self._l1_price = receipt.l1_fee // max(receipt.gas, 1)
        if bound:
            self._paid = receipt.gas / bound
