"""Inside the child: gives a bundle its rows, and packs what it returns."""

import io
import json
import logging
import warnings
from collections.abc import Iterable, Iterator, Mapping
from datetime import date, time
from decimal import Decimal
from typing import Any

import numpy as np
import numpy.random
import pyarrow as pa

from privacyguard.trusted.protocol import results
from privacyguard.trusted.protocol.schema import Column, Constraints, Schema
from privacyguard.trusted.protocol.shape import Shape, Table
from privacyguard.trusted.sandbox.frames import frame, read_items
from privacyguard.trusted.sandbox.importer import load
from privacyguard.trusted.sandbox.rows import Form, Rows, mixed

# Once in the warm process, rather than at their first use in each child.
for model in (Constraints, Column, Schema, Table, Shape):
    model.model_rebuild()


def work(items: Iterator[bytearray]) -> bytes:
    np.random.seed()  # or every child of one warm process would draw the same noise
    task = json.loads(next(items))
    shape = Shape.parse(task["shape"], "The schema")
    if task["role"] == "mask":
        return Form(shape).masked(next(items), bytes.fromhex(task["salt"]))

    # A library's warnings are not the program's doing, and often depend on the data.
    warnings.showwarning = lambda *_, **__: None
    logging.lastResort = logging.NullHandler()
    if task["role"] == "check":
        return _check(task["files"], shape, task["params"])
    program, params = load(task["files"]), task["params"]
    picks = getattr(program, "PICKS_COLUMNS", False)
    columns = program.columns(shape.described(), params) if picks else None
    rows = Rows(iter(()) if task["role"] == "lead" else items, shape, columns)
    tables = mixed(rows.tables) if getattr(program, "MIXED_PIECES", False) else rows.tables
    if task["role"] == "shard":
        answer = _shard(program, tables, params)
    elif task["role"] == "lead":
        answer = results.pack(_files(_combine(program, _gathered(items), params)))
    else:
        answer = results.pack(execute(program, tables, params))
    rows.check()
    return answer


def execute(program: Any, tables: Iterable[pa.Table], params: dict[str, Any]) -> dict[str, bytes]:
    if hasattr(program, "partial") and hasattr(program, "combine"):
        partials = (_partial(program, table, params) for table in tables)
        return _files(_combine(program, partials, params))
    if hasattr(program, "run"):
        lazy = getattr(program, "LAZY_TABLES", False)
        return _files(program.run(iter(tables) if lazy else pa.concat_tables(tables), params))
    raise TypeError("main.py must define `run`, or else `partial` and `combine`.")


def _check(files: Mapping[str, str], shape: Shape, params: dict[str, Any]) -> bytes:
    try:
        if getattr(program := load(files), "CHECK", False):
            program.check(shape.described(), params)
    except ImportError as error:
        return f"The program imports what this sandbox doesn't have: {error}".encode()
    except ValueError as error:
        words = str(error)[:2000] or "The program refuses these parameters."
        return words.encode(errors="replace")
    return b""


def _combine(program: Any, partials: Iterator[bytes], params: dict[str, Any]) -> object:
    return program.combine(_as_wanted(program, partials), params)


def _as_wanted(program: Any, partials: Iterator[bytes]) -> Iterable[bytes]:
    return partials if getattr(program, "LAZY_PARTIALS", False) else list(partials)


def _shard(program: Any, tables: Iterable[pa.Table], params: dict[str, Any]) -> bytes:
    partials = (_partial(program, table, params) for table in tables)
    merges = hasattr(program, "merge")
    kept = [program.merge(_as_wanted(program, partials), params)] if merges else partials
    return b"".join(piece for partial in kept for piece in frame([partial]))


def _gathered(shards: Iterator[bytearray]) -> Iterator[bytes]:
    # Not lazily, since a program that reads no partial must fail too.
    if not all(whole := list(shards)):
        raise RuntimeError("A shard failed")
    return (bytes(partial) for shard in whole for partial in read_items(io.BytesIO(shard[1:])))


def _files(files: object) -> dict[str, bytes]:
    if not isinstance(files, Mapping) or not all(isinstance(name, str) for name in files):
        raise TypeError('A program returns its files by name, as in {"result.json": {"rows": 3}}.')
    return {name: _content(value) for name, value in files.items()}


def _partial(program: Any, table: pa.Table, params: dict[str, Any]) -> bytes:
    partial = program.partial(table, params)
    if not isinstance(partial, bytes):
        raise TypeError(f"`partial` must return bytes, not {type(partial).__name__}.")
    return partial


def _content(value: object) -> bytes:
    if isinstance(value, bytes | bytearray | memoryview):
        return bytes(value)
    return json.dumps(value, allow_nan=False, default=_plain).encode()


def _plain(value: object) -> object:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, pa.Scalar):
        return value.as_py()
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, Decimal):
        return float(value)
    raise TypeError(f"A {type(value).__name__} is not a JSON value. Return lists and dicts.")
