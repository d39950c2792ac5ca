"""Following the market's confirmed events."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from privacyguard.chain import abi
from privacyguard.chain.cache import EventCache
from privacyguard.chain.market import Market
from privacyguard.chain.rpc import Block, NodeError
from privacyguard.errors import UnavailableError
from privacyguard.protocol.ledger import Ledger

T = TypeVar("T")

_PAGE = 10_000


class Index:
    """Only confirmed blocks reach the ledger. A keeper passes no cache: its host could edit one."""

    def __init__(self, market: Market, cache: EventCache | None = None) -> None:
        self._market, self._cache = market, cache
        self._lock = threading.RLock()
        self._ledger = Ledger()
        self._last: tuple[int, bytes] | None = None
        self._synced_at = 0.0
        self.head = Block(0, b"", 0, 0)

    @property
    def now(self) -> int:
        """The earliest time that the next block can have."""
        return max(self.head.time + 1, int(time.time()))

    @contextmanager
    def read(self, *, fresh: bool = True) -> Iterator[Ledger]:
        """The ledger, which stands still inside the block. Do nothing slow there."""
        asked_at = time.monotonic()
        with self._lock:
            # Threads that queued for the lock share one round of calls to the node.
            if fresh and self._synced_at <= asked_at:
                started = time.monotonic()
                self._sync()
                self._synced_at = started
            yield self._ledger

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

    def _sync(self) -> None:
        rpc, settings = self._market.rpc, self._market.settings
        if self._last is None:
            self._market.check_deployed()
            if self._cache and (cached := self._cache.load(settings)):
                self._apply(*cached)
        self.head = rpc.block()
        target = self.head.number - settings.confirmations
        if self._reorganised():
            self._forget()
        page = _PAGE
        while (first := self._last[0] + 1 if self._last else settings.start_block) <= target:
            number = min(target, first + page - 1)
            last = self.head if number == self.head.number else rpc.block(number)
            # A block fetched after that check may be on another branch, and would hide the change.
            if last is not self.head and self._reorganised():
                self._forget()
                continue
            span = {"address": settings.market, "fromBlock": hex(first), "toBlock": hex(number)}
            try:
                logs = rpc.call("eth_getLogs", span)
            except NodeError:
                if number == first:
                    raise
                page = (number - first + 1) // 2
                continue
            start = self._last
            self._apply(logs, last)
            if self._cache:
                self._cache.append(settings, logs, start, last)

    def _reorganised(self) -> bool:
        if self._last is None:
            return False
        number, block_hash = self._last
        if number > self.head.number:
            return True
        block = self.head if number == self.head.number else self._market.rpc.block(number)
        return block.hash != block_hash

    def _forget(self) -> None:
        self._ledger, self._last = Ledger(), None
        if self._cache:
            self._cache.clear()

    def _apply(self, logs: list[dict[str, Any]], last: Block) -> None:
        events = [abi.decode_event(log) for log in logs]
        try:
            for event in events:
                self._ledger.apply(event)
        except KeyError:
            self._forget()
            raise UnavailableError(
                "Some of the market's events are missing. Try again, or use another node.",
                code="missing-events",
            ) from None
        except BaseException:
            # After an interrupt, half a page would be applied again.
            self._ledger, self._last = Ledger(), None
            raise
        self._ledger.time = last.time
        self._last = last.number, last.hash
