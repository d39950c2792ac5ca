"""The thread that follows the chain, and has each keeper do what is due."""

import logging
import threading
import time
from collections.abc import Callable, Sequence
from functools import cache, partial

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
_QUIET_SECONDS = 60  # between two logs of one failure


class Watch:
    def __init__(self, host: Host, keepers: Sequence[Keeper]) -> None:
        self._host = host
        self._reveals = [Reveals(keeper) for keeper in keepers]
        self._chores: list[Callable[[], None]] = [
            chore
            for keeper in keepers
            for chore in (
                partial(refunds.reject_void, keeper),
                partial(chores.submit_revocations, keeper),
                partial(chores.confirm_enrolments, keeper),
                partial(refunds.cancel_overdue, keeper),
                audit.Rounds(keeper),
                Payouts(keeper),
                partial(refuel, keeper),
                keeper.check_fuel,
                partial(chores.erase, keeper),
            )
        ]
        self._logged: dict[str, float] = {}
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._loop, name="watch", daemon=True)

    def until_done(self, duty: Callable[[], None]) -> None:
        self._chores.insert(0, cache(duty))  # a failure is not cached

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
        return self._attempt(self._sync) and self._work()

    def _work(self) -> bool:
        done, revealed_at = self._reveal(), time.monotonic()
        for chore in self._chores:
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
        block_time, busy = self._host.config.chain.block_time, self._host.busy
        busy_until, idle_until, seen, done = 0.0, 0.0, b"", False
        while not self._stopping.is_set():
            asked = busy.is_set()
            busy.clear()
            if asked:
                busy_until = time.monotonic() + _BUSY_SECONDS
            due = asked or not done or time.monotonic() > idle_until  # a chain may make no blocks
            if self._attempt(self._sync) and (due or self._host.index.head.hash != seen):
                seen, idle_until = self._host.index.head.hash, time.monotonic() + _IDLE_SECONDS
                done = self._work()
            hurry = done and time.monotonic() < busy_until
            busy.wait(block_time / 20 if hurry else block_time / 2)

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
