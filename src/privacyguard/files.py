"""Reading the files that users name, and writing files that must survive a crash."""

import os
import tempfile
import tomllib
from pathlib import Path
from typing import Any

from privacyguard import limits
from privacyguard.errors import InputError, PrivacyGuardError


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


def write_file(path: Path, data: bytes, *, replace: bool = True) -> None:
    """Writes all or nothing, durably, with mode 0600.

    Without `replace`, raises FileExistsError if another writer was first.
    """
    make_folder(path.parent)
    try:
        descriptor, name = tempfile.mkstemp(dir=path.parent, prefix=".writing-")
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            (os.replace if replace else os.link)(name, path)
        finally:
            Path(name).unlink(missing_ok=True)
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
    except OSError as error:
        if isinstance(error, FileExistsError) and not replace:
            raise
        raise _unwritable(path, error) from None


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
