"""The runs and shards that a CEE holds. Each is performed once, and its ending kept for a while."""

import threading
import time
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from privacyguard.trusted.errors import PrivacyGuardError, UnavailableError
from privacyguard.trusted.wire.server import reportable

H = TypeVar("H")
R = TypeVar("R")

_KEPT_SECONDS = 3600
_POLL_SECONDS = 20


@dataclass
class _Slot:
    kind: type
    state: Any  # what holds the keys, and then the future of its ending, in case a reply is lost
    touched: float

    @property
    def running(self) -> bool:
        return isinstance(self.state, Future) and not self.state.done()

    def quiet_for(self, seconds: float) -> bool:
        return time.monotonic() - self.touched > seconds


class Slots:
    def __init__(self, at_once: int) -> None:
        self._workers = ThreadPoolExecutor(at_once)
        self._all: dict[bytes, _Slot] = {}
        self._lock = threading.Lock()
        threading.Thread(target=_sweep, args=(weakref.ref(self),), daemon=True).start()

    def names(self) -> list[bytes]:
        return list(self._all)

    def add(self, name: bytes, holder: object, most: int) -> None:
        with self._lock:
            if len(self._all) >= most:
                raise UnavailableError("The CEE is full. Try again later.", code="cee-full")
            self._all[name] = _Slot(type(holder), holder, time.monotonic())

    @contextmanager
    def holding(self, name: bytes, kind: type[H]) -> Iterator[H | None]:
        """Under the lock. None once it has been started."""
        with self._lock:
            state = self._find(name, kind).state
            yield state if isinstance(state, kind) else None

    def perform(self, name: bytes, kind: type[H], work: Callable[[H], R]) -> R | None:
        """None if it is not over yet."""
        with self._lock:
            slot = self._find(name, kind)
            # The keys go with this one call, so they are used once.
            if isinstance(slot.state, kind):
                slot.state = self._workers.submit(_ending, work, slot.state)
            future: Future[R | PrivacyGuardError] = slot.state
        wait([future], _POLL_SECONDS)
        ending = future.result() if future.done() else None
        if isinstance(ending, PrivacyGuardError):
            raise reportable(ending)
        return ending

    def release(self, name: bytes) -> None:
        with self._lock:
            # One that is under way keeps its place, so that `most` bounds the queue too.
            if name in self._all and not self._all[name].running:
                del self._all[name]

    def forget_abandoned(self) -> None:
        with self._lock:
            kept = self._all.items()
            self._all = {n: s for n, s in kept if s.running or not s.quiet_for(_KEPT_SECONDS)}

    def is_awaited(self) -> bool:
        with self._lock:
            return not all(slot.quiet_for(3 * _POLL_SECONDS) for slot in self._all.values())

    def _find(self, name: bytes, kind: type) -> _Slot:
        if (slot := self._all.get(name)) is None or slot.kind is not kind:
            raise no_such_run()
        slot.touched = time.monotonic()
        return slot


def _sweep(slots: "weakref.ref[Slots]") -> None:
    while alive := slots():
        alive.forget_abandoned()
        del alive
        time.sleep(60)


def no_such_run() -> PrivacyGuardError:
    return PrivacyGuardError(
        "The CEE doesn't have this run: it has restarted, or the run is over. Run the job again.",
        code="no-such-run",
    )


def _ending(work: Callable[[H], R], holder: H) -> R | PrivacyGuardError:
    try:
        return work(holder)
    except Exception as error:
        # The slot outlives the run, and a traceback would keep the keys alive in it.
        return reportable(error)
