"""Sources that bring their own types: Parquet files, and Arrow, pandas and polars tables."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Protocol, runtime_checkable

import pyarrow as pa
import pyarrow.parquet as pq

from privacyguard.errors import InputError
from privacyguard.tables.source import Piece, Source, tidy_name

_PIECE_CELLS = 2**20


@runtime_checkable
class ArrowStream(Protocol):
    def __arrow_c_stream__(self) -> object: ...


def open_parquet(path: Path) -> Source:
    def batches(names: list[str], rows: int) -> Iterator[pa.RecordBatch]:
        with pq.ParquetFile(path, pre_buffer=False) as file:
            yield from file.iter_batches(rows, columns=names)

    with _explained(str(path)), pq.ParquetFile(path) as file:
        return _source(str(path), file.schema_arrow, batches)


def open_stream(stream: ArrowStream) -> Source:
    def batches(names: list[str], rows: int) -> list[pa.RecordBatch]:
        return list(table.select(names).to_batches(rows))

    with _explained("the table"):
        # A stream may allow only one pass. For a table that is in memory this copies nothing.
        table = pa.RecordBatchReader.from_stream(stream).read_all()
        return _source("the table", table.schema, batches)


def _source(
    label: str, found: pa.Schema, batches: Callable[[list[str], int], Iterable[pa.RecordBatch]]
) -> Source:
    index = (found.pandas_metadata or {}).get("index_columns", [])
    fields = [field for field in found if field.name not in index]
    notes = [
        f"The pandas index `{name}` stays behind; reset_index() would make it a column."
        for name in found.names
        if name in index and not name.startswith("__index_level_")
    ] + [
        f"The times in `{field.name}` were converted to UTC."
        for field in fields
        if pa.types.is_timestamp(field.type) and field.type.tz
    ]

    def pieces(positions: list[int]) -> Iterator[Piece]:
        names, before = [fields[position].name for position in positions], 0
        with _explained(label):
            for batch in batches(names, _PIECE_CELLS // len(names)):
                columns = [batch.column(name) for name in names]
                for cells in columns:
                    cells.validate(full=True)
                yield Piece(columns, functools.partial(_place, before))
                before += batch.num_rows

    names = tuple(tidy_name(field.name) for field in fields)
    return Source(label, names, tuple(field.type for field in fields), pieces, tuple(notes))


def _place(before: int, row: int) -> str:
    return f"row {before + row + 1}"


@contextlib.contextmanager
def _explained(label: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, ValueError, OverflowError) as error:
        cause = "; ".join(str(part) for part in error.args).strip().rstrip(".")[:300]
        raise InputError(
            f"Can't read {label}: {cause}. Check that it is whole, and that each column has one "
            "name and one type."
        ) from None
