"""The one way in for an owner's table, whatever its format."""

import contextlib
import difflib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

import pyarrow as pa

from privacyguard.errors import InputError
from privacyguard.protocol.schema import Column, Schema
from privacyguard.tables.arrow_source import ArrowStream, open_parquet, open_stream
from privacyguard.tables.constraints import Violation, arrow_schema
from privacyguard.tables.csv_source import open_csv
from privacyguard.tables.draft import draft_schema
from privacyguard.tables.header import confirm_header
from privacyguard.tables.options import ReadOptions
from privacyguard.tables.source import Piece, Source, show
from privacyguard.tables.values import fit, natural_type, plain

TableSource: TypeAlias = str | os.PathLike[str] | ArrowStream

# How other formats start. Some would otherwise pass for CSV.
_OTHER_FORMATS = {
    rb"\xff\xfe|\xfe\xff": "UTF-16 text",
    rb"\x1f\x8b": "compressed with gzip",
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": "a workbook or an archive",
    rb'(\xef\xbb\xbf)?\s*(\{\s*"|\[\s*[\[{"])': "JSON",
}


class Reading:
    """A table under a schema. Its rows are read, and checked, each time they are asked for."""

    def __init__(self, source: Source, schema: Schema, notes: tuple[str, ...] = ()) -> None:
        self._source = source
        self._positions = _positions(source, schema)
        self.schema = schema
        self.notes = source.notes + notes
        self.dropped_columns = tuple(
            name or f"(unnamed column {position + 1})"
            for position, name in enumerate(source.names)
            if position not in self._positions
        )

    def batches(self) -> Iterator[pa.RecordBatch]:
        """The schema's columns. Raises InputError on reaching a row that doesn't fit."""
        layout, rows = arrow_schema(self.schema), 0
        with _readable(self._source.label):
            for piece in self._source.pieces(self._positions):
                columns = [
                    self._fit(piece, cells, column)
                    for cells, column in zip(piece.columns, self.schema.fields, strict=True)
                ]
                rows += len(columns[0])
                yield pa.RecordBatch.from_arrays(columns, schema=layout)
        if not rows:
            raise InputError(f"There are no rows in {self._source.label}. Give a table with data.")

    def table(self) -> pa.Table:
        return pa.Table.from_batches(self.batches(), arrow_schema(self.schema))

    def _fit(self, piece: Piece, cells: pa.Array, column: Column) -> pa.Array:
        values = fit(cells, column, self.schema.missing_values)
        if isinstance(values, Violation):
            cell = plain(cells.slice(values.row, 1)).cast(pa.string())[0].as_py() or ""
            raise InputError(
                f"In {self._source.label}, {piece.place(values.row)}, column `{column.name}`: "
                f"{show(cell.strip())} {values.reason}. Correct the value, or the schema."
            )
        return values


def open_table(
    source: TableSource, schema: Schema | None = None, options: ReadOptions | None = None
) -> Reading:
    """Opens a CSV or Parquet file, or a table in memory. Without a schema, drafts one."""
    options = options or ReadOptions()
    found = _open(source, schema, options)
    if found.types is not None and options.header_row not in (None, 1):
        raise InputError(f"The columns of {found.label} have names already. Omit --header-row.")
    if schema is not None:
        return Reading(found, schema)
    with _readable(found.label):
        drafted, notes = draft_schema(found)
    if found.types is None and options.header_row is None:
        confirm_header(found.label, drafted)
    return Reading(found, drafted, notes)


def _open(source: TableSource, schema: Schema | None, options: ReadOptions) -> Source:
    if isinstance(source, ArrowStream):
        return open_stream(source)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"Can't read a {type(source).__name__} as a table. Give the path of a CSV or Parquet "
            "file, or an Arrow, pandas or polars table."
        )
    path = Path(source)
    with _readable(str(path)):
        # A pipe would have lost its start by the second pass.
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a regular file. Give one CSV or Parquet file.")
        with path.open("rb") as file:
            start = file.read(256)
        if re.match(rb"PAR1[^ -~\r\n]", start):  # Not a column called PAR1.
            return open_parquet(path)
        for pattern, what in _OTHER_FORMATS.items():
            if re.match(pattern, start):
                raise InputError(f"{path} is {what}. Save it as CSV in UTF-8, or as Parquet.")
        return open_csv(path, schema, options)


def _positions(source: Source, schema: Schema) -> list[int]:
    """Where the source has each of the schema's columns."""
    if absent := [name for name in schema.columns if name not in source.names]:
        spare = {name.casefold(): name for name in source.names if name not in schema.columns}
        nearest = difflib.get_close_matches(absent[0].casefold(), spare, n=1)
        remedy = (
            f"Should {show(spare[nearest[0]])} be renamed?" if nearest else "Add what it lacks."
        )
        if source.types is None:
            remedy += " If the first row is not the header, give --header-row."
        listed = ", ".join(f"`{name}`" for name in absent[:10]) + ", …" * (len(absent) > 10)
        raise InputError(f"The schema has {listed}, and {source.label} does not. {remedy}")
    positions = [source.names.index(name) for name in schema.columns]
    for name, position in zip(schema.columns, positions, strict=True):
        if source.names.count(name) > 1:
            raise InputError(f"In {source.label}, several columns are named `{name}`. Keep one.")
        if source.types is not None and natural_type(source.types[position]) is None:
            raise InputError(
                f"In {source.label}, column `{name}` holds {source.types[position]}, which no "
                "schema can describe. Convert it to text or numbers, or leave it out."
            )
    return positions


@contextlib.contextmanager
def _readable(label: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Can't read {label}: {error.strerror}. Check the path.") from None
