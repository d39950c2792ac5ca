"""Following the market's confirmed events."""

import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, Protocol, TypeVar

from privacyguard.trusted.chain import abi
from privacyguard.trusted.chain.market import Market
from privacyguard.trusted.chain.rpc import Block, NodeError
from privacyguard.trusted.errors import UnavailableError
from privacyguard.trusted.protocol.chain_settings import ChainSettings
from privacyguard.trusted.protocol.encoding import to_hex
from privacyguard.trusted.protocol.facts import Fact
from privacyguard.trusted.protocol.ledger import GapError, Ledger
from privacyguard.trusted.protocol.structs import Request

T = TypeVar("T")

_PAGE = 10_000
_TAIL = 8  # blocks that are read one by one
_PAUSES = (0.05, 0.1, 0.2, 0.4, 1, 2, 4)


class Cache(Protocol):
    def load(self, settings: ChainSettings) -> tuple[list[dict[str, Any]], Block] | None: ...

    def append(
        self,
        settings: ChainSettings,
        logs: list[dict[str, Any]],
        start: tuple[int, bytes] | None,
        last: Block,
    ) -> None: ...

    def clear(self) -> None: ...


class Index:
    """Only confirmed blocks reach the ledger. A keeper passes no cache: its host could edit one."""

    def __init__(self, market: Market, cache: Cache | None = None) -> None:
        self._market, self._cache = market, cache
        self._lock = threading.RLock()
        self._ledger = Ledger()
        self._last: tuple[int, bytes] | None = None
        self._synced_at, self._page = 0.0, _PAGE
        self._reread_after = 0.0
        self._standing: tuple[Block | None, set[bytes]] = None, set()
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

    def proven(
        self, look: Callable[[Ledger], tuple[T, Iterable[Fact]]], *, fresh: bool = True
    ) -> T:
        """What `look` finds, once the contract bears out the facts that it rests on."""
        for repaired in (False, True):
            with self.read(fresh=fresh or repaired) as ledger:
                found, facts = look(ledger)
                facts, last = list(facts), self._last
            if last and all(self._bears_out(fact, last[0]) for fact in facts):
                return found
            if not repaired:
                self.reread(ledger)
        raise _missing_events()

    def check(self, facts: Callable[[Ledger], Iterable[Fact]], *, fresh: bool = True) -> None:
        self.proven(lambda ledger: (None, facts(ledger)), fresh=fresh)

    def reread(self, wrong: Ledger) -> None:
        """Reads all history again. A node that keeps losing an event gets a tenth of our time."""
        with self._lock:
            if wrong is self._ledger and (started := time.monotonic()) >= self._reread_after:
                self._forget()
                try:
                    self._sync()
                finally:
                    self._reread_after = started + 10 * (time.monotonic() - started - 1)

    def stands(self, request: Request) -> bool:
        """At the head. The keepers of one process share a yes, until the next block."""
        if self._standing[0] != self.head:
            self._standing = self.head, set()
        if request.hash in (standing := self._standing[1]) or self._market.stands(request):
            standing.add(request.hash)
        return request.hash in standing

    def _bears_out(self, fact: Fact, block: int) -> bool:
        for pause in _PAUSES if self._market.settings.confirmations else ():
            with suppress(NodeError):
                return self._market.bears_out(fact, block)
            time.sleep(pause)
        return self._market.bears_out(fact, block)

    def _sync(self) -> None:
        # Behind one URL there may be several nodes, and one may lack a block that another showed.
        failures, reached, repaired = 0, -1, False
        while True:
            try:
                return self._follow()
            except GapError:
                if repaired:
                    raise _missing_events() from None
                repaired = True
                continue
            except NodeError:
                if self._last and self._last[0] > reached:
                    failures, reached = 0, self._last[0]
                if failures == len(_PAUSES) or not self._market.settings.confirmations:
                    raise
            time.sleep(_PAUSES[failures])
            failures += 1

    def _follow(self) -> None:
        rpc, settings = self._market.rpc, self._market.settings
        if self._last is None:
            self._market.check_deployed()
            if self._cache and (cached := self._cache.load(settings)):
                self._apply(*cached)
        head = rpc.block()
        if (
            settings.confirmations
            and self._last
            and head.number < max(self.head.number, self._last[0])
        ):
            # The node lags. What was confirmed stays so, and our head ages until it catches up.
            self.head = max(self.head, head, key=lambda block: block.number)
            return
        target = head.number - settings.confirmations
        self.head = head
        # Asked for a range, a lagging node can leave its newest blocks out, and not say so.
        tail = target - _TAIL if settings.confirmations else target
        if self._last and self._last[0] >= target and self._reorganised(head):
            self._forget()
        while (first := self._last[0] + 1 if self._last else settings.start_block) <= target:
            number = max(first, min(tail, first + self._page - 1))
            last = head if number == head.number else rpc.block(number)
            # Checked after the fetch, or a block of another branch would hide the change.
            if self._reorganised(last):
                self._forget()
                continue
            if (logs := self._logs(first, last, by_hash=number > tail)) is None:
                continue
            start = self._last
            self._apply(logs, last)
            if self._cache:
                self._cache.append(settings, logs, start, last)

    def _logs(self, first: int, last: Block, *, by_hash: bool) -> list[dict[str, Any]] | None:
        """None if the range has to be smaller."""
        span = {"fromBlock": hex(first), "toBlock": hex(last.number)}
        wanted = {"blockHash": to_hex(last.hash)} if by_hash else span
        size = last.number - first + 1
        try:
            logs: list[dict[str, Any]] = self._market.rpc.call(
                "eth_getLogs", {"address": self._market.address} | wanted
            )
        except UnavailableError as error:
            if size == 1:
                raise
            if not isinstance(error, NodeError):
                # A gateway meets a wide range with an HTTP error. This raises if it is just down.
                self._market.rpc.block()
            self._page = size // 2
            return None
        # It grows again, since the cap may be on the number of events, and quiet blocks follow.
        if size == self._page:
            self._page = min(_PAGE, size + size // 8 + 1)
        return logs

    def _reorganised(self, newer: Block) -> bool:
        if self._last is None:
            return False
        number, block_hash = self._last
        if number > newer.number:
            return True
        if number == newer.number - 1:
            return newer.parent != block_hash
        block = newer if number == newer.number else self._market.rpc.block(number)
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
        except LookupError:
            self._forget()
            raise GapError from None
        except BaseException:
            # After an interrupt, half a page would be applied again.
            self._ledger, self._last = Ledger(), None
            raise
        self._ledger.time = last.time
        self._last = last.number, last.hash


def _missing_events() -> UnavailableError:
    return UnavailableError(
        "Some of the market's events are missing from the node's logs. Try again, or use "
        "another node.",
        code="missing-events",
    )
