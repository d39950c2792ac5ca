"""Waiting for the market's events."""

import time
from collections.abc import Callable
from typing import TypeVar

from privacyguard.trusted.chain.index import Index
from privacyguard.trusted.errors import UnavailableError
from privacyguard.trusted.protocol.ledger import Ledger

T = TypeVar("T")


class ClientIndex(Index):
    def wait(self, found: Callable[[Ledger], T | None], seconds: float) -> T | None:
        give_up, pause = time.monotonic() + seconds, 0.02
        while True:
            with self.read() as ledger:
                if answer := found(ledger):
                    return answer
            if time.monotonic() > give_up:
                return None
            time.sleep(pause)
            pause = min(pause * 1.3, self._market.settings.block_time / 4)

    def wait_for_block(self, number: int) -> None:
        patience = 10 * self._market.settings.margin
        if not self.wait(lambda _: self._last and self._last[0] >= number, patience):
            raise UnavailableError(f"Block {number} is still not confirmed. Try again later.")
