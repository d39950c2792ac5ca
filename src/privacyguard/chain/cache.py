"""A client's copy of the market's events, so that a command reads only new blocks."""

import json
import sqlite3
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from privacyguard.chain.rpc import Block

_KEPT = ("topics", "data", "transactionHash")
_TABLE = """create table if not exists pages_1 (
    first integer primary key, last integer, hash blob, time integer, logs text)"""


class EventCache:
    """Only ever a shortcut: when it can't be read or written, the chain is read instead."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def load(self) -> tuple[list[dict[str, Any]], Block] | None:
        try:
            with closing(self._connect()) as database:
                pages = database.execute("select * from pages_1 order by first").fetchall()
            logs = [log for page in pages for log in json.loads(page[-1])]
        except (sqlite3.Error, ValueError):
            self.clear()
            return None
        if not pages:
            return None
        _, number, block_hash, time, _ = pages[-1]
        return logs, Block(number, block_hash, time, 0)

    def append(
        self, logs: list[dict[str, Any]], start: tuple[int, bytes] | None, last: Block
    ) -> None:
        """Adds the events that follow block `start`, unless another process was first."""
        kept = json.dumps([{key: log[key] for key in _KEPT} for log in logs])
        with suppress(sqlite3.Error), closing(self._connect()) as database, database:
            database.execute("begin immediate")
            tip = database.execute("select last, hash from pages_1 order by first desc").fetchone()
            if tip == start:
                row = (start[0] + 1 if start else 0, last.number, last.hash, last.time, kept)
                database.execute("insert into pages_1 values (?, ?, ?, ?, ?)", row)

    def clear(self) -> None:
        with suppress(OSError):
            self._path.unlink()

    def _connect(self) -> sqlite3.Connection:
        with suppress(OSError):
            self._path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        database = sqlite3.connect(self._path)
        database.execute(_TABLE)
        return database
