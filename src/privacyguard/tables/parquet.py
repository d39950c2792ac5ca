"""The form in which a dataset is encrypted: Parquet with exactly the schema's columns.

Reading starts no thread, because it runs in a child process that is locked with one.
"""

import io
from collections.abc import Callable, Iterable, Iterator

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from privacyguard import limits
from privacyguard.errors import PolicyError
from privacyguard.protocol.schema import Schema
from privacyguard.tables.constraints import arrow_schema, find_violation

SCHEMA_KEY = b"privacyguard.schema"

_GROUP_BYTES = 16 * limits.MIB
_CELL_BYTES = 8


def write_dataset(
    batches: Iterable[pa.RecordBatch], schema: Schema, sink: Callable[[bytes], object]
) -> int:
    """Streams Parquet to `sink`, and returns the number of rows.

    With one release of pyarrow, the bytes depend on the rows alone. If `batches` raises, `sink`
    gets no footer, so the rows before the failure can't pass for a whole dataset.
    """
    layout, spool, rows = arrow_schema(schema), _Spool(), 0
    with pq.ParquetWriter(
        spool, layout, compression="snappy", store_schema=False, write_statistics=False
    ) as writer:
        for group in _row_groups(batches, layout):
            writer.write_table(group, row_group_size=group.num_rows)
            rows += group.num_rows
            sink(spool.take())
    sink(spool.take())
    return rows


def read_dataset(data: bytes | pa.Buffer, schema: Schema) -> Iterator[pa.Table]:
    """At most a row group at a time, with the schema under SCHEMA_KEY as the only metadata."""
    layout = arrow_schema(schema).with_metadata({SCHEMA_KEY: schema.encode()})
    for batch in _batches(data, schema):
        yield pa.Table.from_arrays(batch.columns, schema=layout)


def check_dataset(data: bytes | pa.Buffer, schema: Schema) -> int:
    """Holds untrusted bytes to the schema, and counts the rows by reading them.

    A refusal leaves the enclave, so it quotes nothing from the file.
    """
    rows = 0
    for batch in _batches(data, schema):
        for values, column in zip(batch.columns, schema.fields, strict=True):
            try:
                values.validate(full=True)
            except pa.ArrowInvalid:
                raise _bad(f"column `{column.name}` is not valid UTF-8") from None
            if found := find_violation(values, column):
                raise _bad(f"a value in column `{column.name}` {found.reason}")
        rows += batch.num_rows
    return rows


def _batches(data: bytes | pa.Buffer, schema: Schema) -> Iterator[pa.RecordBatch]:
    # Our own row groups fit in one batch. One that another writer made larger is split.
    most_rows = _GROUP_BYTES // (_CELL_BYTES * len(schema.fields)) + 1
    try:
        file = pq.ParquetFile(pa.BufferReader(data), pre_buffer=False)
        _check_columns(file.schema_arrow, schema)
        for group in range(file.num_row_groups):
            yield from file.iter_batches(most_rows, row_groups=[group], use_threads=False)
    except MemoryError:
        raise _bad("a row group is too large to unpack") from None
    except (pa.ArrowException, OSError, ValueError):  # Arrow's messages can quote the file.
        raise _bad("it is not readable Parquet") from None


def _check_columns(found: pa.Schema, schema: Schema) -> None:
    for position, wanted in enumerate(arrow_schema(schema)):
        if position >= len(found) or found.field(position).name != wanted.name:
            raise _bad(f"column {position + 1} is not `{wanted.name}`")
        if found.field(position).type != wanted.type:
            raise _bad(f"column `{wanted.name}` is not stored as {wanted.type}")
    if len(found) > len(schema.fields):
        raise _bad("it has columns that the schema lacks")


def _bad(cause: str) -> PolicyError:
    return PolicyError(
        f"The dataset fails the quality check: {cause}. Make it fit the offer's schema, "
        "and send it again.",
        code="bad-quality",
    )


def _row_groups(batches: Iterable[pa.RecordBatch], layout: pa.Schema) -> Iterator[pa.Table]:
    """Ends a group with the row that fills it, so that how the rows arrived leaves no trace."""
    held: list[pa.RecordBatch] = []
    room = _GROUP_BYTES
    for batch in batches:
        while batch.num_rows:
            sizes = pc.cumulative_sum(_row_sizes(batch))
            taken = min(pc.less(sizes, room).true_count + 1, batch.num_rows)
            held.append(batch.slice(0, taken))
            room -= sizes[taken - 1].as_py()
            batch = batch.slice(taken)
            if room <= 0:
                yield pa.Table.from_batches(held, layout).combine_chunks()
                held, room = [], _GROUP_BYTES
    if held:
        yield pa.Table.from_batches(held, layout).combine_chunks()


def _row_sizes(batch: pa.RecordBatch) -> pa.Array:
    sizes = pa.repeat(_CELL_BYTES * batch.num_columns, batch.num_rows)
    for values in batch.columns:
        if pa.types.is_string(values.type):
            sizes = pc.add(sizes, pc.binary_length(values).fill_null(0))
    return sizes


class _Spool(io.RawIOBase):
    """Holds what Arrow writes until we pass it on, since Arrow adds a footer even on failure."""

    def __init__(self) -> None:
        self._pieces: list[bytes] = []
        self._size = 0

    def writable(self) -> bool:
        return True

    def write(self, data: bytes) -> int:  # type: ignore[override]
        self._pieces.append(bytes(data))
        self._size += len(data)
        return len(data)

    def take(self) -> bytes:
        limits.check_size(
            "The dataset so far", self._size, limits.DATASET_BYTES, "Split it into several files."
        )
        taken, self._pieces = b"".join(self._pieces), []
        return taken
