"""What a consumer must not lose about a job. It is written before each step that needs it."""

import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Literal

from pydantic import Field

from privacyguard.client.writing import write_file
from privacyguard.trusted import limits
from privacyguard.trusted.errors import PrivacyGuardError
from privacyguard.trusted.files import read_file
from privacyguard.trusted.protocol.encoding import Bytes32, Model
from privacyguard.trusted.protocol.job import Job
from privacyguard.trusted.wire.cee_messages import AttestedRun, Outcome

_UNSENT_SECONDS = 86400  # long after a CEE has forgotten the run


class Entry(Model):
    version: Literal[1] = 1
    job: Job
    secret: Bytes32 = Field(repr=False)  # opens the result, with the shares
    cee: str
    run: AttestedRun
    quoted: tuple[Bytes32, ...]  # the datasets that she agreed to buy
    sharded: bool = False
    outcome: Outcome | None = None
    delivered: bool = False
    out: str | None = None  # the folder that the command was told to save in


class Journal:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def save(self, entry: Entry) -> None:
        write_file(self._path(entry.job.hash), entry.encode())

    def load(self, job: bytes) -> Entry | None:
        path = self._path(job)
        if not path.exists():
            return None
        return Entry.decode(read_file(path, 2 * limits.MESSAGE_BYTES), f"The journal {path}")

    @contextmanager
    def turn(self, job: bytes) -> Iterator[None]:
        """Waits for any other client of this home that is at work on the job."""
        from filelock import FileLock  # slow to import

        with ExitStack() as stack:
            with suppress(
                OSError, NotImplementedError
            ):  # a full disk must not keep her from a paid result
                (folder := self._folder.with_name("locks")).mkdir(exist_ok=True, mode=0o700)
                stack.enter_context(FileLock(folder / job.hex()))
            yield

    def unsent(self, requested: Iterable[bytes]) -> Iterator[Entry]:
        """The entries of jobs other than these."""
        known = {job.hex() for job in requested}
        for path in self._folder.glob("*.json"):
            with suppress(OSError, ValueError, PrivacyGuardError):
                if path.stem not in known and (entry := self.load(bytes.fromhex(path.stem))):
                    yield entry

    def forget_unsent(self, requested: Iterable[bytes]) -> None:
        """Removes old entries that hold no result, and whose job never reached the chain."""
        for entry in self.unsent(requested):
            path = self._path(entry.job.hash)
            with suppress(OSError):
                if entry.outcome is None and time.time() - path.stat().st_mtime >= _UNSENT_SECONDS:
                    path.unlink()

    def _path(self, job: bytes) -> Path:
        return self._folder / f"{job.hex()}.json"
