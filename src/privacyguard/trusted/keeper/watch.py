"""The thread that follows the chain, and has each keeper do what is due."""

import logging
import threading
import time
from collections.abc import Callable, Sequence
from functools import cache, partial
from itertools import cycle

from privacyguard.trusted.errors import PrivacyGuardError
from privacyguard.trusted.keeper import audit, chores
from privacyguard.trusted.keeper.core import Host, Keeper
from privacyguard.trusted.keeper.jobs import refunds
from privacyguard.trusted.keeper.jobs.reveals import Reveals
from privacyguard.trusted.keeper.payouts import Payouts, refuel
from privacyguard.trusted.wire.server import log_fault

log = logging.getLogger(__name__)

_BUSY_SECONDS = 60
_IDLE_SECONDS = 30
# With no request open, each call is followed by this long a rest: under 30 calls in any minute.
_CALL_SECONDS = 3.2
_MOST_REST = 30
_ROUTINE_SECONDS = 20
_QUIET_SECONDS = 60  # between two logs of one failure


class Watch:
    def __init__(self, host: Host, keepers: Sequence[Keeper]) -> None:
        self._host, self._addresses = host, {keeper.address for keeper in keepers}
        self._reveals = [Reveals(keeper) for keeper in keepers]
        self._chores: list[Callable[[], None]] = [
            chore
            for keeper in keepers
            for chore in (
                partial(refunds.reject_void, keeper),
                partial(chores.submit_revocations, keeper),
                partial(chores.confirm_enrolments, keeper),
                partial(refunds.cancel_overdue, keeper),
                Payouts(keeper),
                partial(chores.erase, keeper),
            )
        ]
        # Unlike those, these ask the node even when there is nothing to do.
        self._routines: list[Callable[[], None]] = [
            routine
            for keeper in keepers
            for routine in (keeper.check_fuel, audit.Rounds(keeper), partial(refuel, keeper))
        ]
        self._logged: dict[str, float] = {}
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._loop, name="watch", daemon=True)

    def until_done(self, duty: Callable[[], None]) -> None:
        self._chores.insert(0, cache(duty))  # a failure is not cached

    def catch_up(self, seconds: float) -> bool:
        """Whether history was read within that time. If not, the reading goes on."""
        history = self._host.history

        def read() -> None:
            while not (self._attempt(self._sync) or self._stopping.wait(_CALL_SECONDS)):
                pass
            history.starting = False

        history.starting = True
        (reader := threading.Thread(target=read, name="history", daemon=True)).start()
        reader.join(seconds)
        return not history.starting

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        self._host.busy.set()
        self._thread.join(10)

    def is_idle(self) -> bool:
        """Whether no consumer waits for a share. If one does, a restart still reveals it."""
        return not any(reveals.waiting for reveals in self._reveals)

    def tick(self) -> bool:
        """Does all that is due. False if any of it failed."""
        return self._attempt(self._sync) and self._work(self._routines)

    def _work(self, routines: Sequence[Callable[[], None]]) -> bool:
        done, revealed_at = self._reveal(), time.monotonic()
        for chore in (*self._chores, *routines):
            # A chore waits for one transaction at most, but a process may have many keepers.
            if time.monotonic() - revealed_at > self._host.config.chain.block_time:
                done &= self._attempt(self._sync) and self._reveal()
                revealed_at = time.monotonic()
            done &= self._attempt(chore)
        return done

    def _reveal(self) -> bool:
        done = [self._attempt(duty) for duty in self._reveals]
        return all(done)

    def _loop(self) -> None:
        host, block_time = self._host, self._host.config.chain.block_time
        busy_until, idle_until, routine_at, seen, done = 0.0, 0.0, 0.0, b"", False
        turns = cycle(self._routines)
        while host.history.starting and not self._stopping.wait(0.1):
            pass
        while not self._stopping.is_set():
            asked, calls, now = host.busy.is_set(), host.market.rpc.calls, time.monotonic()
            host.busy.clear()
            busy_until = now + _BUSY_SECONDS if asked else busy_until
            idle = not (asked or self._has_requests())
            due = asked or not done or now > idle_until  # a chain may make no blocks
            synced = self._attempt(host.index.glance if idle else self._sync)
            if synced and (idle or due or host.index.head.hash != seen):
                routines = self._routines if self._has_requests() else []
                if not routines and now >= routine_at:
                    routines, routine_at = [next(turns)], now + _ROUTINE_SECONDS
                seen, idle_until = host.index.head.hash, now + _IDLE_SECONDS
                done = self._work(routines)
            if self._has_requests():
                rest = block_time / (20 if done and time.monotonic() < busy_until else 2)
            else:
                rest = min(max(host.market.rpc.calls - calls, 1) * _CALL_SECONDS, _MOST_REST)
            host.busy.wait(rest)

    def _has_requests(self) -> bool:
        with self._host.index.read(fresh=False) as ledger:
            return any(each.request.keeper in self._addresses for each in ledger.open.values())

    def _sync(self) -> None:
        with self._host.index.read():
            pass

    def _attempt(self, duty: Callable[[], None]) -> bool:
        try:
            duty()
        except PrivacyGuardError as error:
            if time.monotonic() >= self._logged.get(error.code, 0):
                self._logged[error.code] = time.monotonic() + _QUIET_SECONDS
                log.warning("%s", error)
        except Exception as error:
            log_fault(error)
        else:
            return True
        return False
