"""The CEE: it takes messages and returns messages, and never touches the chain."""

import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass

from privacyguard.attestation.platform import Platform
from privacyguard.attestation.verify import report_data
from privacyguard.cee.checks import check_load
from privacyguard.cee.config import CeeConfig
from privacyguard.cee.execution import Execution, listed
from privacyguard.errors import PrivacyGuardError, UnavailableError
from privacyguard.programs.admission import check_fits, check_runnable
from privacyguard.programs.children import Children
from privacyguard.protocol import sealing
from privacyguard.store import Store, program_name
from privacyguard.wire.cee_messages import (
    AttestedRun,
    CeeIdentity,
    CeeIntroduction,
    Load,
    Outcome,
    Progress,
    Release,
    Start,
)
from privacyguard.wire.server import reportable

_KEPT_SECONDS = 3600
_POLL_SECONDS = 20


@dataclass
class _Slot:
    """A loaded run, and then its outcome, which is kept in case the reply is lost."""

    state: Execution | Future[Outcome | PrivacyGuardError]
    touched: float

    def abandoned(self) -> bool:
        running = isinstance(self.state, Future) and not self.state.done()
        return not running and time.monotonic() - self.touched > _KEPT_SECONDS


class Cee:
    def __init__(self, config: CeeConfig, platform: Platform, children: Children) -> None:
        self.config, self._platform, self._children = config, platform, children
        self._stores = {url: Store(url) for url in config.stores}
        self._workers = ThreadPoolExecutor(config.max_runs)
        self._slots: dict[bytes, _Slot] = {}
        self._lock = threading.Lock()
        self.stopping = False
        self.key = sealing.OpeningKey(sealing.new_secret())

    def introduce(self) -> CeeIntroduction:
        identity = CeeIdentity(key=self.key.public)
        evidence = self._platform.attest(report_data("cee", identity))
        return CeeIntroduction(identity=identity, evidence=evidence)

    def load(self, load: Load) -> AttestedRun:
        if self.stopping:
            raise UnavailableError("The CEE is stopping. Try again later.", code="stopping")
        documents = check_load(load)
        check_runnable(load.bundle, sandboxed=self._children.sandboxed, where="The CEE")
        check_fits(load.bundle, documents[0].table, load.rows, self.config.max_memory_gib)
        for url in set(load.stores):
            listed(self._stores, url).check(program_name(load.job.program))
        execution = Execution(load, documents)
        run = execution.run
        with self._lock:
            self._slots = {key: slot for key, slot in self._slots.items() if not slot.abandoned()}
            if len(self._slots) >= self.config.max_loaded:
                raise UnavailableError("The CEE is full. Try again later.", code="cee-full")
            self._slots[run.id] = _Slot(execution, time.monotonic())
        return AttestedRun(run=run, evidence=self._platform.attest(report_data("cee", run)))

    def start(self, start: Start) -> Progress:
        with self._lock:
            if (slot := self._slots.get(start.run)) is None:
                raise PrivacyGuardError(
                    "The CEE doesn't have this run: it has restarted, or the run is over. "
                    "Run the job again.",
                    code="no-such-run",
                )
            slot.touched = time.monotonic()
            # The run's keys go with this one call, so they open grants once.
            if isinstance(slot.state, Execution):
                slot.state = self._workers.submit(self._perform, slot.state, start)
            future = slot.state
        wait([future], _POLL_SECONDS)
        ending = future.result() if future.done() else None
        if isinstance(ending, PrivacyGuardError):
            raise reportable(ending)
        return Progress(outcome=ending)

    def _perform(self, execution: Execution, start: Start) -> Outcome | PrivacyGuardError:
        try:
            return execution.perform(start.grants, self._stores, self._children, self.config)
        except Exception as error:
            # The slot outlives the run, and a traceback would keep the keys alive in it.
            return reportable(error)

    @property
    def loaded(self) -> int:
        return len(self._slots)

    def drain(self) -> bool:
        """Takes no more jobs. True once no consumer seems to be waiting for one."""
        self.stopping = True
        with self._lock:
            return all(
                time.monotonic() - s.touched > 3 * _POLL_SECONDS for s in self._slots.values()
            )

    def release(self, release: Release) -> Progress:
        with self._lock:
            slot = self._slots.get(release.run)
            # A run that is under way keeps its place, so that `max_loaded` bounds the queue too.
            if slot and (isinstance(slot.state, Execution) or slot.state.done()):
                del self._slots[release.run]
        return Progress()
