"""Splitting CSV into cells of text, a block at a time.

Arrow does the splitting. But it lets a stray quote swallow the rows after it, and counts no lines,
so each block is first held to the grammar below, and remembers the line on which it starts.
"""

import codecs
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pyarrow.csv

from privacyguard import limits
from privacyguard.errors import InputError
from privacyguard.tables.source import Piece

_BLOCK_BYTES = 4 * limits.MIB
_ROW_BYTES = 16 * limits.MIB

_QUOTED = rb'"[^"]*+(?:""[^"]*+)*+"'
_CELL = rb'[ \t]*+(?:%s[ \t]*+|(?!")[^,\r\n]*+)' % _QUOTED
_CELLS = rb"%s(?:,%s)*+" % (_CELL, _CELL)
_ROW = re.compile(rb"(%s)(?:\r\n?|\n)" % _CELLS)
_ROWS = re.compile(rb"(?:%s(?:\r\n?|\n))*+" % _CELLS)
_NEXT_CELL = re.compile(rb"(%s)," % _CELL)
_PADDED = re.compile(rb"(?<![^,\r\n])[ \t]*+(%s)[ \t]*+" % _QUOTED)


class _Block(NamedTuple):
    """Whole rows, each with its line end."""

    data: bytes
    line: int

    def line_at(self, offset: int) -> int:
        before = self.data[:offset]
        return self.line + before.count(b"\n") + before.count(b"\r") - before.count(b"\r\n")


class CsvText:
    """A file's rows from its first that isn't blank, at or after line `start`."""

    def __init__(self, path: Path, start: int) -> None:
        self._path = path
        self._start = start
        block = next(self._blocks(), None)
        if block is None or not (first := _ROW.match(block.data)):
            where = (
                f" from line {start} on. Check --header-row" if start > 1 else ". Check the file"
            )
            raise InputError(f"{path} is empty{where}.")
        self.first_line = block.line
        self.first_row = _cells(first[1])

    def pieces(self, positions: list[int], *, header: bool) -> Iterator[Piece]:
        for number, block in enumerate(self._blocks()):
            if header and number == 0 and (first := _ROW.match(block.data)):
                block = _Block(block.data[first.end() :], block.line_at(first.end()))
            if block.data:
                yield self._split(block, positions)

    def _split(self, block: _Block, positions: list[int]) -> Piece:
        data = block.data
        if b'"' in data and any(pad in data for pad in (b' "', b'" ', b'\t"', b'"\t')):
            data = _PADDED.sub(rb"\1", data)  # Arrow sees a quote only at the start of a cell.
        names = [str(position) for position in range(len(self.first_row))]
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(data),
                pyarrow.csv.ReadOptions(
                    column_names=names, block_size=len(data) + 1, use_threads=False
                ),
                pyarrow.csv.ParseOptions(
                    newlines_in_values=True, ignore_empty_lines=len(names) > 1
                ),
                pyarrow.csv.ConvertOptions(
                    column_types=dict.fromkeys(names, pa.string()),
                    include_columns=[names[position] for position in positions],
                    check_utf8=False,
                ),
            )
        except pa.ArrowInvalid:
            raise self._ragged(block) from None

        def place(row: int) -> str:
            return f"line {block.line_at(next(islice(self._rows(block), row, None)).start())}"

        return Piece([column.combine_chunks() for column in table.columns], place)

    def _rows(self, block: _Block) -> Iterator[re.Match[bytes]]:
        # A blank line is no row, except under a single column, where it is a missing value.
        return (row for row in _ROW.finditer(block.data) if row[1] or len(self.first_row) == 1)

    def _ragged(self, block: _Block) -> InputError:
        width = len(self.first_row)
        for row in self._rows(block):
            if (count := len(_cells(row[1]))) != width:
                return self._error(
                    block.line_at(row.start()),
                    f"has {count} cell{'s' * (count != 1)} under {width} column"
                    f"{'s' * (width != 1)}. Give every row the same cells, with quotes around any "
                    "that holds a comma. If a title is above the header, give --header-row",
                )
        return self._error(block.line, "starts rows that are not valid CSV. Save the file again")

    def _blocks(self) -> Iterator[_Block]:
        with self._path.open("rb") as file:
            if file.read(len(codecs.BOM_UTF8)) != codecs.BOM_UTF8:
                file.seek(0)
            line, rest = 1, b""
            while text := file.readline(_ROW_BYTES):
                if line >= self._start and text.strip():
                    rest = text
                    break
                line += text.endswith(b"\n")
            while rest:
                more = file.read(_BLOCK_BYTES)
                data = rest + more if more else rest.rstrip(b" \r\n") + b"\n"
                # The last row waits for the next block, as do blank lines that may end the file.
                end = _end_of_rows(data, len(data.rstrip(b" \r\n")) if more else len(data))
                block, rest = _Block(data[:end], line), data[end:]
                self._check_text(block)
                if end:
                    yield block
                line = block.line_at(end)
                if len(rest) > (_ROW_BYTES if more else 0):
                    raise self._unending(line, rest)

    def _check_text(self, block: _Block) -> None:
        try:
            block.data.decode()
        except UnicodeDecodeError as error:
            offset = error.start
        else:
            offset = block.data.find(b"\0")
        if offset >= 0:
            raise self._error(block.line_at(offset), "is not UTF-8 text. Save it as CSV in UTF-8")

    def _unending(self, line: int, rest: bytes) -> InputError:
        if b'"' in rest:
            return self._error(
                line,
                "has a quote that doesn't end where its cell does. Close it, and write a quote "
                'inside a quoted cell as ""',
            )
        limit = limits.show_size(_ROW_BYTES)
        return self._error(line, f"is longer than the limit of {limit}. Check that this is CSV")

    def _error(self, line: int, fault: str) -> InputError:
        return InputError(f"In {self._path}, line {line} {fault}.")


def _end_of_rows(data: bytes, limit: int) -> int:
    if b'"' in data and (rows := _ROWS.match(data, 0, limit)):
        return rows.end()
    return max(data.rfind(b"\n", 0, limit), data.rfind(b"\r", 0, limit)) + 1


def _cells(row: bytes) -> list[str]:
    """One row's cells, for the first row and for errors."""
    cells = (cell.decode().strip(" \t") for cell in _NEXT_CELL.findall(row + b","))
    return [(c[1:-1].replace('""', '"') if c.startswith('"') else c).strip() for c in cells]
