"""Telling a file's format from its content. Each format's library is loaded only when needed."""

import os
import re
from pathlib import Path
from typing import TypeAlias

from privacyguard.tables.formats.arrow import ArrowStream, open_parquet, open_stream
from privacyguard.tables.formats.csv import open_csv
from privacyguard.tables.formats.json import open_json
from privacyguard.tables.formats.text_file import TextFile
from privacyguard.tables.options import ReadOptions, flag
from privacyguard.tables.source import Source
from privacyguard.trusted.errors import InputError
from privacyguard.trusted.protocol.schema import Schema

TableSource: TypeAlias = str | os.PathLike[str] | ArrowStream | Source

# How other formats start. Some would otherwise pass for CSV.
_OTHER_FORMATS = {
    rb"\xd0\xcf\x11\xe0": "an xls workbook, or a workbook with a password",
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf": "compressed, and not with gzip",
    rb"%PDF-": "a PDF document",
    rb"ARROW1\0": "an Arrow file",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)": "XML or HTML",
}
_JSON = r'\s*((//|```).*\s+)*(\{\s*["}]|\[\s*([\[{\]]|"[^"]*"\s*[,\]]))'


def open_source(table: TableSource, schema: Schema | None, options: ReadOptions) -> Source:
    if isinstance(table, Source):
        _allow(options, table.label)
        return table
    if isinstance(table, ArrowStream):
        _allow(options, "a table in memory")
        return open_stream(table)
    if not isinstance(table, str | os.PathLike):
        raise InputError(
            f"Can't read a {type(table).__name__} as a table. Give the path of a file, or an "
            "Arrow, pandas or polars table."
        )
    path = Path(table)
    if "\0" in str(path):
        raise InputError("The table's path holds a NUL character, which no path can. Remove it.")
    # A pipe would have lost its start by the second pass.
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a regular file. Give one file that holds a table.")
    with path.open("rb") as file:
        start = file.read(256)
    if re.match(rb"PAR1[^ -~\t\r\n]", start):  # Not a column called PAR1.
        _allow(options, "Parquet")
        return open_parquet(path)
    if start.startswith(b"PK\x03\x04"):
        from privacyguard.tables.formats.workbook import open_workbook

        _allow(options, "a workbook", "sheet", "header_row")
        return open_workbook(path, schema, options)
    for pattern, what in _OTHER_FORMATS.items():
        if re.match(pattern, start):
            raise InputError(f"{path} is {what}. Save it as CSV, xlsx or Parquet.")
    text = TextFile(path, options.encoding)
    if re.match(_JSON, text.start):
        _allow(options, "JSON", "encoding")
        return open_json(text)
    _allow(options, "CSV", "encoding", "separator", "header_row")
    return open_csv(text, schema, options)


def _allow(options: ReadOptions, form: str, *allowed: str) -> None:
    """An option that does nothing suggests that this is not the file she meant."""
    for name in ("encoding", "separator", "sheet", "header_row"):
        given = getattr(options, name)
        if given is not None and name not in allowed and (name, given) != ("header_row", 1):
            raise InputError(f"{flag(name)} doesn't apply to {form}. Omit it.")
