"""A keeper's records, sealed on disk."""

import sqlite3
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Generic, TypeVar

from privacyguard.trusted.errors import PrivacyGuardError, UnavailableError
from privacyguard.trusted.files import write_file
from privacyguard.trusted.protocol import sealing
from privacyguard.trusted.protocol.encoding import Model

M = TypeVar("M", bound=Model)

_VERSION = 1
_UNWRITTEN = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR_WRITE)


def _empty() -> bytes:
    with closing(sqlite3.connect(":memory:")) as database:
        database.executescript(f"""
            create table records (kind text, name blob, sealed blob, primary key (kind, name));
            pragma user_version = {_VERSION};""")
        return database.serialize()


class Vault:
    def __init__(self, path: Path, key: bytes) -> None:
        self._path, self._key = path, key
        self._lock = threading.Lock()
        if not path.exists():
            with suppress(FileExistsError):
                write_file(path, _empty(), replace=False)
        # Nothing is written until the file is known to be whole, so a damaged one stays as it is.
        with self._guarded():
            self._database = sqlite3.connect(path, check_same_thread=False, isolation_level=None)
            try:
                self._open()
            except BaseException:
                self._database.close()
                raise

    def _open(self) -> None:
        [version] = self._database.execute("pragma user_version").fetchone()
        if version > _VERSION:
            raise PrivacyGuardError(
                f"The keeper's state {self._path} has format version {version}, and this release "
                f"reads {_VERSION}. Upgrade PrivacyGuard.",
                code="newer-format",
            )
        if not version or self._database.execute("pragma integrity_check").fetchone() != ("ok",):
            raise self._failure("it is empty or damaged")
        for kind, name, sealed in self._database.execute("select * from records"):
            self._unseal(kind, name, sealed)
        # An erased key must not linger in a free page, and no second keeper may use the file.
        self._database.executescript("""
            pragma secure_delete = on; pragma synchronous = full;
            pragma locking_mode = exclusive; pragma journal_mode = truncate;
            begin exclusive; commit;""")

    def _unseal(self, kind: str, name: bytes, sealed: bytes) -> bytes:
        whole = isinstance(name, bytes) and isinstance(sealed, bytes)
        plain = sealing.decrypt(self._key, f"vault/{kind}", sealed, name) if whole else None
        if plain is None:
            raise self._failure("a record doesn't unseal")
        return plain

    def close(self) -> None:
        with self._lock:
            self._database.close()

    def load(self, kind: str) -> Iterator[tuple[bytes, bytes]]:
        with self._guarded():
            query = "select name, sealed from records where kind = ?"
            rows = self._database.execute(query, (kind,)).fetchall()
        for name, sealed in rows:
            yield name, self._unseal(kind, name, sealed)

    def get(self, kind: str, name: bytes) -> bytes | None:
        with self._guarded():
            query = "select sealed from records where kind = ? and name = ?"
            found = self._database.execute(query, (kind, name)).fetchone()
        return found and self._unseal(kind, name, found[0])

    def put(self, kind: str, name: bytes, plain: bytes) -> None:
        sealed = sealing.encrypt(self._key, f"vault/{kind}", plain, name)
        with self._guarded():
            self._database.execute("replace into records values (?, ?, ?)", (kind, name, sealed))

    def delete(self, kind: str, *names: bytes) -> None:
        """In one write to disk."""
        with self._guarded(), self._database:
            self._database.execute("begin")
            query = "delete from records where kind = ? and name = ?"
            self._database.executemany(query, [(kind, name) for name in names])

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            with self._lock:
                yield
        except (sqlite3.Error, OSError, UnicodeError) as error:
            # The file is whole, and a backup would only lose the newer keys.
            if getattr(error, "sqlite_errorcode", None) in _UNWRITTEN:
                raise UnavailableError(
                    f"The keeper can't write its sealed state {self._path}: {error}. Nothing "
                    "is lost. Its operator has to make room on that disk; then try again.",
                    code="write-failed",
                ) from None
            raise self._failure(str(error)) from None

    def _failure(self, cause: str) -> PrivacyGuardError:
        return PrivacyGuardError(
            f"The keeper can't use its sealed state {self._path}: {cause}. Check the disk, and "
            "that this keeper isn't running already, or restore the file from a backup.",
            code="sealed-state",
        )


class Records(Generic[M]):
    """One kind of record. Reads come from memory, and a write is on disk before it shows."""

    def __init__(self, vault: Vault, kind: str, model: type[M]) -> None:
        self._vault, self._kind = vault, kind
        self._all = {name: model.decode(plain, "A record") for name, plain in vault.load(kind)}

    def get(self, name: bytes) -> M | None:
        return self._all.get(name)

    def items(self) -> list[tuple[bytes, M]]:
        return list(self._all.copy().items())

    def put(self, name: bytes, record: M) -> None:
        self._vault.put(self._kind, name, record.encode())
        self._all[name] = record

    def note(self, name: bytes, record: M) -> None:
        """For what must not wait for room on the disk."""
        with suppress(UnavailableError):
            self.put(name, record)
        self._all[name] = record

    def delete(self, *names: bytes) -> None:
        self._vault.delete(self._kind, *names)
        for name in names:
            self._all.pop(name, None)
