"""The file from which an embedded chain is rebuilt: a genesis line, then one line for each step."""

import contextlib
import fcntl
import os
import re
from pathlib import Path
from typing import Final, Literal

from privacyguard.trusted.errors import InputError, PrivacyGuardError
from privacyguard.trusted.files import write_file
from privacyguard.trusted.protocol.encoding import Bytes32, Hex, Model, Uint, digest

VERSION: Final = 1


class Genesis(Model):
    version: Literal[1] = VERSION
    timestamp: Uint
    seed: Bytes32

    @property
    def faucet_key(self) -> bytes:
        return digest("devnet-faucet", self.seed)


class Mined(Model):
    timestamp: Uint
    transaction: Hex | None = None
    hash: Bytes32


class Clock(Model):
    """How far the chain's time is from the wall clock, and a time fixed for the next block."""

    offset: int = 0
    pinned: Uint | None = None


class _Line(Model):
    step: Mined | Clock


class Journal:
    """Has one writer at a time. `genesis` is used only if the folder has no chain yet."""

    def __init__(self, folder: Path, genesis: Genesis) -> None:
        self.path = folder / "chain.jsonl"
        if not self.path.exists():
            with contextlib.suppress(FileExistsError):
                write_file(self.path, genesis.encode() + b"\n", replace=False)
        try:
            self._file = self.path.open("r+b", buffering=0)
        except OSError as error:
            raise self._unwritable(error) from None
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self.close()
            raise PrivacyGuardError(
                f"Another devnet is using {folder}. Stop it, or choose another folder.",
                code="chain-in-use",
            ) from None
        self._end = 0

    def read(self) -> tuple[Genesis, list[Mined | Clock]]:
        content = self._file.readall()
        # A line without its newline was never acknowledged, so no client relies on it.
        self._end = content.rfind(b"\n") + 1
        first, *rest = content[: self._end].removesuffix(b"\n").split(b"\n")
        # The version comes first, since a later format may differ in every other way.
        version = re.search(rb'"version": ?(\d{1,9})', first)
        if version and int(version[1]) > VERSION:
            raise InputError(
                f"{self.path} was written by a newer release. Upgrade PrivacyGuard.",
                code="newer-format",
            )
        try:
            genesis = Genesis.decode(first, str(self.path))
        except InputError:
            raise self.damaged(1) from None
        steps = []
        for number, line in enumerate(rest, start=2):
            try:
                steps.append(_Line.decode(line, str(self.path)).step)
            except InputError:
                raise self.damaged(number) from None
        return genesis, steps

    def append(self, step: Mined | Clock) -> None:
        line = _Line(step=step).encode() + b"\n"
        try:
            # Drops what a crash left after the last good line.
            self._file.truncate(self._end)
            self._file.seek(self._end)
            written = 0
            while written < len(line):
                written += self._file.write(line[written:])
            os.fsync(self._file.fileno())
        except OSError as error:
            # The caller is told that the step failed, so a restart must not find it.
            with contextlib.suppress(OSError):
                self._file.truncate(self._end)
            raise self._unwritable(error) from None
        self._end += len(line)

    def close(self) -> None:
        self._file.close()

    def damaged(self, line: int) -> PrivacyGuardError:
        return PrivacyGuardError(
            f"{self.path} is damaged at line {line}. Restore it, or use a new folder.",
            code="damaged-chain",
        )

    def _unwritable(self, error: OSError) -> PrivacyGuardError:
        return PrivacyGuardError(
            f"Can't write {self.path}: {error.strerror}. Check the disk and the permissions.",
            code="write-failed",
        )
