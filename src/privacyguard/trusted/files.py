"""Reading the files that users name, and writing files that must survive a crash."""

import os
import sys
import tempfile
import tomllib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from privacyguard.trusted import limits
from privacyguard.trusted.errors import InputError, PrivacyGuardError

if sys.platform != "win32":  # There, the client reads with this module, and writes with its own.
    import fcntl

DRAFT = ".privacyguard-draft-"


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
            (os.replace if replace else _place)(name, path)
        sync(path.parent)
    except OSError as error:
        if isinstance(error, FileExistsError) and not replace:
            raise
        raise unwritable(path, error) from None


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _place(draft: str, path: Path) -> None:
    try:
        os.link(draft, path)
    except OSError:  # Gramine and some disks have no links. There, two writers can race.
        if os.path.lexists(path):
            raise FileExistsError from None
        Path(draft).rename(path)


@contextmanager
def _draft(folder: Path) -> Iterator[tuple[IO[bytes], str]]:
    """A new file, which is locked for as long as its writer lives."""
    while True:
        descriptor, name = tempfile.mkstemp(dir=folder, prefix=DRAFT)
        try:
            with os.fdopen(descriptor, "wb") as file:
                with suppress(OSError):  # where nothing can be locked, nothing is removed either
                    fcntl.flock(file, fcntl.LOCK_EX)
                if Path(name).exists():  # until it was locked, it could be taken for a dead one
                    yield file, name
                    return
        finally:
            Path(name).unlink(missing_ok=True)


def _remove_dead_drafts(folder: Path) -> None:
    """A killed writer leaves its draft, which may hold a secret."""
    for draft in folder.glob(f"{DRAFT}*"):
        with suppress(OSError), draft.open("r+b") as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            draft.unlink()


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True, mode=0o700)
    except OSError as error:
        raise unwritable(path, error) from None


def unwritable(path: Path, error: OSError) -> PrivacyGuardError:
    return PrivacyGuardError(
        f"Can't write {path}: {error.strerror}. Check the disk and the folder's permissions.",
        code="write-failed",
    )
