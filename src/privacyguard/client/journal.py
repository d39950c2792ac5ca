"""What a consumer must not lose about a job. It is written before each step that needs it."""

from pathlib import Path
from typing import Literal

from pydantic import Field

from privacyguard import limits
from privacyguard.files import read_file, write_file
from privacyguard.protocol.encoding import Bytes32, Model
from privacyguard.protocol.job import Job
from privacyguard.wire.cee_messages import AttestedRun, Outcome


class Entry(Model):
    version: Literal[1] = 1
    job: Job
    secret: Bytes32 = Field(repr=False)  # opens the result, with the shares
    cee: str
    run: AttestedRun
    quoted: tuple[Bytes32, ...]  # the datasets that she agreed to buy
    outcome: Outcome | None = None
    delivered: bool = False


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

    def _path(self, job: bytes) -> Path:
        return self._folder / f"{job.hex()}.json"
