"""A CSV file as a source: which column is which."""

import functools
from pathlib import Path

from privacyguard.errors import InputError
from privacyguard.protocol.schema import Schema
from privacyguard.tables.csv_text import CsvText
from privacyguard.tables.header import has_header
from privacyguard.tables.options import ReadOptions
from privacyguard.tables.source import Source, tidy_name

_OTHER_SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "bars"}


def open_csv(path: Path, schema: Schema | None, options: ReadOptions) -> Source:
    text = CsvText(path, start=options.header_row or 1)
    _check_separator(path, text.first_row, schema)
    first_row = [tidy_name(cell) for cell in text.first_row]
    guessed = options.header_row is None
    header = has_header(str(path), first_row, schema) if guessed else options.header_row != 0
    if header:
        names, note = first_row, f"Line {text.first_line} was read as the header."
    else:
        names = _by_position(path, len(first_row), schema)
        note = "There is no header, so the columns were taken in the schema's order."
    pieces = functools.partial(text.pieces, header=header)
    return Source(str(path), tuple(names), None, pieces, (note,) if guessed else ())


def _by_position(path: Path, width: int, schema: Schema | None) -> list[str]:
    if schema is None:
        return [f"column{position + 1}" for position in range(width)]
    if width != len(schema.fields):
        raise InputError(
            f"{path} has {width} columns and the schema has {len(schema.fields)}, so they can't be "
            "matched without a header. Add one, and give its line with --header-row."
        )
    return list(schema.columns)


def _check_separator(path: Path, first_row: list[str], schema: Schema | None) -> None:
    """Read with commas, such a file would be one column of text, or break at its decimals."""
    if schema is not None and first_row[0] in schema.columns:
        return
    for separator, name in _OTHER_SEPARATORS.items():
        if sum(cell.count(separator) for cell in first_row) >= len(first_row):
            raise InputError(f"{path} separates its cells with {name}. Save it with commas.")
