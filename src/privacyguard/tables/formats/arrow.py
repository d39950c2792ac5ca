"""Sources that bring their own types: Parquet files, and Arrow, pandas and polars tables."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Protocol, runtime_checkable

import pyarrow as pa
import pyarrow.parquet as pq

from privacyguard.tables.cells.values import natural_type
from privacyguard.tables.source import Piece, Source, tidy_name
from privacyguard.trusted import limits
from privacyguard.trusted.errors import InputError

_PIECE_CELLS = 2**20


@runtime_checkable
class ArrowStream(Protocol):
    def __arrow_c_stream__(self) -> object: ...


def open_parquet(path: Path) -> Source:
    def batches(names: list[str], rows: int) -> Iterator[pa.RecordBatch]:
        with pq.ParquetFile(path, pre_buffer=False, buffer_size=limits.MIB) as file:
            yield from file.iter_batches(rows, columns=names)

    with _explained(str(path)), pq.ParquetFile(path) as file:
        _check_unpacked(path, file.metadata)
        return typed_source(
            str(path), "Parquet", file.schema_arrow, file.metadata.num_rows, batches
        )


def _check_unpacked(path: Path, metadata: pq.FileMetaData) -> None:
    sizes = [metadata.row_group(group).total_byte_size for group in range(metadata.num_row_groups)]
    limits.check_size(
        f"Unpacked, {path}",
        sum(sizes),
        limits.PARQUET_UNPACKED_BYTES,
        "Split it into several files.",
    )
    limits.check_size(
        f"Unpacked, a row group of {path}",
        max(sizes, default=0),
        limits.PARQUET_GROUP_BYTES,
        "Write it with smaller row groups.",
    )


def open_stream(stream: ArrowStream) -> Source:
    def batches(names: list[str], rows: int) -> list[pa.RecordBatch]:
        return list(table.select(names).to_batches(rows))

    with _explained("the table"):
        # A stream may allow only one pass. For a table that is in memory this copies nothing.
        table = pa.RecordBatchReader.from_stream(stream).read_all()
        return typed_source("the table", "a table in memory", table.schema, table.num_rows, batches)


def typed_source(
    label: str,
    form: str,
    found: pa.Schema,
    total: int,
    batches: Callable[[list[str], int], Iterable[pa.RecordBatch]],
) -> Source:
    index = (found.pandas_metadata or {}).get("index_columns", [])
    fields = [field for field in found if field.name not in index]
    notes = (
        [f"Read as {form}."]
        + [
            f"The pandas index `{name}` stays behind; reset_index() would make it a column."
            for name in found.names
            if name in index and not name.startswith("__index_level_")
        ]
        + [
            f"The times in `{field.name}` were converted to UTC."
            for field in fields
            if pa.types.is_timestamp(field.type) and field.type.tz
        ]
    )

    def pieces(positions: list[int]) -> Iterator[Piece]:
        names, before = [fields[position].name for position in positions], 0
        with _explained(label):
            for batch in batches(names, max(_PIECE_CELLS // len(names), 1)):
                columns = [batch.column(name) for name in names]
                for cells in columns:
                    cells.validate(full=True)
                numbers = range(before + 1, before + batch.num_rows + 1)
                before += batch.num_rows
                yield Piece(columns, numbers.__getitem__, before / max(total, before, 1))

    return Source(
        label=label,
        unit="row",
        names=tuple(tidy_name(field.name) for field in fields),
        pieces=pieces,
        notes={note: note for note in notes},
        types=tuple(field.type for field in fields),
        unusable={
            position: str(field.type)
            for position, field in enumerate(fields)
            if natural_type(field.type) is None
        },
    )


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
