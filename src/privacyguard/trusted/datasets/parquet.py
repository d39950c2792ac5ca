"""A dataset's parts: Parquet with exactly the schema's columns.

Reading starts no thread, because it runs in a child process that is locked with one.
"""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from privacyguard import limits
from privacyguard.protocol import parts
from privacyguard.protocol.parts import bad_dataset
from privacyguard.protocol.schema import Schema
from privacyguard.tables.constraints import arrow_schema, find_violation

SCHEMA_KEY = b"privacyguard.schema"

_GROUP_BYTES = 16 * limits.MIB
_CELL_BYTES = 8


def write_dataset(
    batches: Iterable[pa.RecordBatch], schema: Schema, sink: Callable[[bytes], object]
) -> int:
    """Streams the dataset's plain form to `sink`, and returns the number of rows.

    With one release of pyarrow, the bytes depend on the rows alone.
    """
    rows = size = 0

    def written() -> Iterator[bytes]:
        nonlocal rows
        # One part is written while the next is read.
        with ThreadPoolExecutor(1) as writer:
            earlier = None
            for group in _row_groups(batches, arrow_schema(schema)):
                rows += group.num_rows
                latest = writer.submit(write_part, group)
                if earlier:
                    yield earlier.result()
                earlier = latest
            if earlier:
                yield earlier.result()

    for piece in parts.join(written()):
        size += len(piece)
        limits.check_size(
            "The dataset so far", size, limits.DATASET_BYTES, "Split it into several files."
        )
        sink(piece)
    return rows


def write_part(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    pq.write_table(
        table.combine_chunks(),
        sink,
        row_group_size=table.num_rows or None,
        compression="snappy",
        store_schema=False,
        write_statistics=False,
        # A column with many values gives up on its dictionary early, which is much quicker.
        dictionary_pagesize_limit=64 * limits.KIB,
    )
    return bytes(sink.getvalue())


def read_parts(pieces: Iterable[bytes | pa.Buffer], schema: Schema) -> Iterator[pa.Table]:
    """With the schema under SCHEMA_KEY as the only metadata."""
    # Once, since encoding the schema takes longer than reading a small part.
    layout = arrow_schema(schema).with_metadata({SCHEMA_KEY: schema.encode()})
    for data in pieces:
        for batch in _batches(data, layout):
            yield pa.Table.from_arrays(batch.columns, schema=layout)


def check_part(data: bytes | pa.Buffer, schema: Schema) -> int:
    """Holds untrusted bytes to the schema, and counts the rows by reading them."""
    rows = size = 0
    for batch in _batches(data, arrow_schema(schema)):
        # A part that unpacks without end would fail every job that it is in.
        size += batch.nbytes
        if size > limits.PART_BYTES:
            raise bad_dataset(f"a part unpacks to over {limits.show_size(limits.PART_BYTES)}")
        for values, column in zip(batch.columns, schema.fields, strict=True):
            try:
                values.validate(full=True)
            except pa.ArrowInvalid:
                raise bad_dataset(f"column `{column.name}` is not valid UTF-8") from None
            if found := find_violation(values, column):
                raise bad_dataset(f"a value in column `{column.name}` {found.reason}")
        rows += batch.num_rows
    return rows


def _batches(data: bytes | pa.Buffer, layout: pa.Schema) -> Iterator[pa.RecordBatch]:
    # Our own parts fit in one batch. One that another writer made larger is split.
    most_rows = _GROUP_BYTES // (_CELL_BYTES * len(layout)) + 1
    try:
        file = pq.ParquetFile(pa.BufferReader(data), pre_buffer=False)
        if not (found := file.schema_arrow).equals(layout):
            _check_columns(found, layout)
        for group in range(file.num_row_groups):
            yield from file.iter_batches(most_rows, row_groups=[group], use_threads=False)
    except MemoryError:
        raise bad_dataset("a part is too large to unpack") from None
    except (pa.ArrowException, OSError, ValueError):  # Arrow's messages can quote the file.
        raise bad_dataset("it is not readable Parquet") from None


def _check_columns(found: pa.Schema, layout: pa.Schema) -> None:
    for position, wanted in enumerate(layout):
        if position >= len(found) or found.field(position).name != wanted.name:
            raise bad_dataset(f"column {position + 1} is not `{wanted.name}`")
        if found.field(position).type != wanted.type:
            raise bad_dataset(f"column `{wanted.name}` is not stored as {wanted.type}")
    if len(found) > len(layout):
        raise bad_dataset("it has columns that the schema lacks")


def _row_groups(batches: Iterable[pa.RecordBatch], layout: pa.Schema) -> Iterator[pa.Table]:
    """Ends a group with the row that fills it, so that how the rows arrived leaves no trace."""
    held: list[pa.RecordBatch] = []
    room = _GROUP_BYTES
    for batch in batches:
        while batch.num_rows:
            each = _row_sizes(batch)
            limits.check_size("A row", pc.max(each).as_py(), limits.ROW_BYTES, "Drop a column.")
            sizes = pc.cumulative_sum(each)
            taken = min(pc.less(sizes, room).true_count + 1, batch.num_rows)
            held.append(batch.slice(0, taken))
            room -= sizes[taken - 1].as_py()
            batch = batch.slice(taken)
            if room <= 0:
                yield pa.Table.from_batches(held, layout)
                held, room = [], _GROUP_BYTES
    if held:
        yield pa.Table.from_batches(held, layout)


def _row_sizes(batch: pa.RecordBatch) -> pa.Array:
    sizes = pa.repeat(_CELL_BYTES * batch.num_columns, batch.num_rows)
    for values in batch.columns:
        if pa.types.is_string(values.type):
            sizes = pc.add(sizes, pc.binary_length(values).fill_null(0))
    return sizes
