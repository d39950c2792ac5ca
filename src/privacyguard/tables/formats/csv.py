"""A CSV file as a source: what separates its cells, and where its table starts."""

import contextlib
import re
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import groupby

from privacyguard.tables.formats.csv_text import CsvText
from privacyguard.tables.formats.grid import grid_source
from privacyguard.tables.formats.header import Layout, Row, find_layout, named, top
from privacyguard.tables.formats.text_file import TextFile
from privacyguard.tables.options import SEPARATORS, ReadOptions
from privacyguard.tables.source import Piece, Source, check_width
from privacyguard.trusted.errors import InputError
from privacyguard.trusted.protocol.schema import Schema

_NAMES = {separator: f"{name}s" for name, separator in SEPARATORS.items()}


def open_csv(file: TextFile, schema: Schema | None, options: ReadOptions) -> Source:
    label = str(file.path)
    declared = re.match(r'"?sep=([,;\t|:^~ ])"?[,;\t]*[\r\n]', file.start, re.IGNORECASE)
    start = options.header_row or (2 if declared else 1)
    separator = options.separator or (declared[1] if declared else _sniff(file, start, schema))
    text = CsvText(file, separator)
    rows = top(text.rows(start))
    layout = find_layout(label, "line", rows, schema, options)
    width = _width(layout, rows)
    check_width(label, width)
    between = f", with {_NAMES.get(separator, repr(separator))} between cells" * (width > 1)
    return grid_source(
        label,
        "line",
        layout._replace(names=[*layout.names, *[""] * width][:width]),
        lambda: _read_ahead(text.pieces(layout.start, width)),
        {"form": f"Read as CSV {file.form}{between}."} | file.notes,
        point_is_usual=separator == ",",
    )


def _sniff(file: TextFile, start: int, schema: Schema | None) -> str:
    """The separator that finds the schema's names, or else gives most rows the same width."""
    scores = {}
    for separator in ",;\t|":
        if separator != "," and separator not in file.start:
            continue
        rows = top(_until_fault(CsvText(file, separator).rows(start)))
        widths = [len(row.cells) for row in rows]
        # Under a wrong separator the header is one cell, which cuts the table off from its title.
        runs = [Counter(run) for split, run in groupby(widths, lambda width: width > 1) if split]
        even = max((max(run.values()) for run in runs), default=0)
        names = max((named(row, schema) for row in rows), default=0)
        # A few cells of a single column may hold a separator too.
        if widths.count(1) * 2 >= len(rows) and 1 in widths[-2:]:
            even = 0
        scores[separator] = (names, even)
    best = [separator for separator, score in scores.items() if score == max(scores.values())]
    if len(best) == 1 or not scores[best[0]][1]:
        return best[0]
    if "\t" in best:  # Nobody types a tab into every row.
        return "\t"
    raise InputError(
        f"The cells of {file.path} could be separated by {' or '.join(_NAMES[s] for s in best)}. "
        f"Say which, as in --separator '{best[-1]}'.",
        code="ambiguous",
    )


def _until_fault(rows: Iterator[Row]) -> Iterator[Row]:
    """A wrong separator breaks the quoting. A fault under the right one is met again."""
    with contextlib.suppress(InputError):
        yield from rows


def _width(layout: Layout, rows: list[Row]) -> int:
    """The header's, unless it alone has, or lacks, a separator at its end."""
    below, width = [row.cells for row in rows if row.number >= layout.start], len(layout.names)
    if len({len(cells) for cells in below}) != 1:
        return width
    spare = layout.names[len(below[0]) :] + [cell for cells in below for cell in cells[width:]]
    return width if any(spare) else len(below[0])


def _read_ahead(pieces: Iterator[Piece]) -> Iterator[Piece]:
    """Splits the next block on another core, while the caller works on this one."""

    def advance() -> Piece | None:
        return next(pieces, None)

    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(advance)
        while piece := coming.result():
            coming = pool.submit(advance)
            yield piece
