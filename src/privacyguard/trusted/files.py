"""Reading the files that users name, and writing files that must survive a crash."""

import fcntl
import os
import tempfile
import tomllib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from privacyguard.trusted import limits
from privacyguard.trusted.errors import InputError, PrivacyGuardError

_DRAFT = ".privacyguard-draft-"


def read_file(path: Path, limit: int = limits.MESSAGE_BYTES) -> bytes:
    try:
        limits.check_size(str(path), path.stat().st_size, limit, "Check that it is the right file.")
        with path.open("rb") as file:
            return file.read(limit)
    except OSError as error:
        raise InputError(f"Can't read {path}: {error.strerror}. Check the path.") from None


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_file(path, limits.MIB).decode("utf-8-sig"))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML in UTF-8: {error}.") from None


def write_file(path: Path, data: bytes | Iterable[bytes], *, replace: bool = True) -> None:
    """Writes all or nothing, durably, with mode 0600.

    Without `replace`, raises FileExistsError if another writer was first.
    """
    make_folder(path.parent)
    _remove_dead_drafts(path.parent)
    try:
        with _draft(path.parent) as (file, name):
            file.writelines([data] if isinstance(data, bytes | bytearray) else data)
            file.flush()
            os.fsync(file.fileno())
            (os.replace if replace else os.link)(name, path)
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
    except OSError as error:
        if isinstance(error, FileExistsError) and not replace:
            raise
        raise _unwritable(path, error) from None


@contextmanager
def _draft(folder: Path) -> Iterator[tuple[IO[bytes], str]]:
    """A new file, which is locked for as long as its writer lives."""
    while True:
        descriptor, name = tempfile.mkstemp(dir=folder, prefix=_DRAFT)
        with os.fdopen(descriptor, "wb") as file:
            try:
                with suppress(OSError):  # where nothing can be locked, nothing is removed either
                    fcntl.flock(file, fcntl.LOCK_EX)
                if Path(name).exists():  # until it was locked, it could be taken for a dead one
                    yield file, name
                    return
            finally:
                Path(name).unlink(missing_ok=True)


def _remove_dead_drafts(folder: Path) -> None:
    """A killed writer leaves its draft, which may hold a secret."""
    for draft in folder.glob(f"{_DRAFT}*"):
        with suppress(OSError), draft.open("r+b") as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            draft.unlink()


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True, mode=0o700)
    except OSError as error:
        raise _unwritable(path, error) from None


def _unwritable(path: Path, error: OSError) -> PrivacyGuardError:
    return PrivacyGuardError(
        f"Can't write {path}: {error.strerror}. Check the disk and the folder's permissions.",
        code="write-failed",
    )
