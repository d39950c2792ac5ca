"""A keeper's records, sealed on disk."""

import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Generic, TypeVar

from privacyguard.errors import PrivacyGuardError
from privacyguard.protocol import sealing
from privacyguard.protocol.encoding import Model

M = TypeVar("M", bound=Model)

_VERSION = 1


class Vault:
    def __init__(self, path: Path, key: bytes) -> None:
        self._path, self._key = path, key
        self._lock = threading.Lock()
        with self._guarded():
            path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
            path.touch(mode=0o600)
            self._database = sqlite3.connect(path, check_same_thread=False, isolation_level=None)
            [version] = self._database.execute("pragma user_version").fetchone()
            if version > _VERSION:
                raise PrivacyGuardError(
                    f"The keeper's state {path} has format version {version}, and this release "
                    f"reads {_VERSION}. Upgrade PrivacyGuard.",
                    code="newer-format",
                )
            # An erased key must not linger in a free page, and no second keeper may use the file.
            self._database.executescript(f"""
                pragma secure_delete = on; pragma synchronous = full;
                pragma locking_mode = exclusive; pragma journal_mode = truncate;
                begin exclusive;
                create table if not exists records (
                    kind text, name blob, sealed blob, primary key (kind, name));
                pragma user_version = {_VERSION};
                commit;""")

    def close(self) -> None:
        with self._lock:
            self._database.close()

    def load(self, kind: str) -> Iterator[tuple[bytes, bytes]]:
        with self._guarded():
            query = "select name, sealed from records where kind = ?"
            rows = self._database.execute(query, (kind,)).fetchall()
        for name, sealed in rows:
            plain = sealing.decrypt(self._key, f"vault/{kind}", sealed, name)
            if plain is None:
                raise self._failure("a record doesn't unseal")
            yield name, plain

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
        except (sqlite3.Error, OSError) as error:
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

    def delete(self, *names: bytes) -> None:
        self._vault.delete(self._kind, *names)
        for name in names:
            self._all.pop(name, None)
