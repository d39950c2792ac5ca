"""Which of a grid's top rows holds the names, if any does.

A wrong guess would publish someone's record as the column names, or sell a header as a row. So it
takes evidence either way, and without any the owner is asked.
"""

import re
from collections import Counter
from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

from privacyguard.tables.cells import dates, numbers
from privacyguard.tables.cells.text import ABSENT
from privacyguard.tables.cells.values import TRUTHS
from privacyguard.tables.options import ReadOptions
from privacyguard.tables.source import name_key, show, tidy_name
from privacyguard.trusted.errors import InputError
from privacyguard.trusted.protocol.schema import EXPECTED, Column, Schema

_TOP_ROWS = 60
_NUMBER = "|".join(numbers.NUMBER.values())
_SHAPES = {
    "integer": _NUMBER,
    "number": _NUMBER,
    "boolean": f"(?i:0|1|{'|'.join(word for pair in TRUTHS for word in pair)})",
    "date": dates.MOMENT,
    "datetime": dates.MOMENT,
}
_VALUE = rf"{_NUMBER}|{dates.MOMENT}|(?i:true|false|yes)|[+-]?[\d.,]+"
_UNIT = (
    r"\[.*\]|\(.*\)|[-%$€£]|°[CF]?|[kcmµ]?[gmls](/[a-zA-Z]{1,3})?|km/h|lbs?|min|h|years|days|mmHg"
    r"|EUR|USD|GBP|CHF"
)
_USUAL_NAME = r"(.* )?(id|name|code|type|category|city|town|country|e ?mail|address|label|text)"


class Row(NamedTuple):
    number: int
    cells: list[str]
    height: int = 1
    """More where a cell of CSV has line breaks."""

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))


class Layout(NamedTuple):
    names: list[str]
    start: int
    """The line or row after the header."""
    notes: dict[str, str]
    margins: frozenset[int]
    doubtful: bool = False


def top(rows: Iterable[Row]) -> list[Row]:
    """The first rows that aren't blank."""
    return list(islice((row for row in rows if any(row.cells)), _TOP_ROWS))


def named(row: Row, schema: Schema | None) -> int:
    """How many of the schema's names the row has."""
    if schema is None:
        return 0
    return len(set(map(name_key, schema.columns)).intersection(map(name_key, row.cells)))


def find_layout(
    label: str, unit: str, rows: list[Row], schema: Schema | None, options: ReadOptions
) -> Layout:
    if not rows:
        where = f" from {unit} {options.header_row} on. Check --header-row"
        raise InputError(f"{label} is empty{where if options.header_row else '. Check the file'}.")
    guessed = options.header_row is None
    if guessed:
        at = _by_names(label, rows, schema) if schema else _by_shape(label, rows)
    else:
        at = 0 if options.header_row else None
    used = {position for row in rows[at or 0 :] for position, c in enumerate(row.cells) if c}
    margins = frozenset(range(max(len(row.cells) for row in rows))) - used
    if at is None:
        order = ", so the columns were taken in the schema's order" if schema else ""
        names = _by_position(label, len(rows[0].cells), margins, schema)
        return Layout(names, rows[0].number, {"header": f"There is no header{order}."}, margins)

    header, below = rows[at], rows[at + 1 :]
    notes = {"header": f"{unit.capitalize()} {header.number} was read as the header."}
    if at:
        notes["titles"] = f"What is above it stays behind, from {_quote(rows[0])} on."
    start = header.number + header.height
    if below and _is_units(below[0], below[1:]):
        notes["units"] = f"The units in {unit} {below[0].number} stay behind: {_quote(below[0])}."
        start = below[0].number + below[0].height
    doubtful = guessed and schema is None and bool(below) and not _stands_out(header, below)
    return Layout([tidy_name(cell) for cell in header.cells], start, notes, margins, doubtful)


def unsure(label: str, cause: str) -> InputError:
    return InputError(
        f"Can't tell whether the first row of {label} is a header: {cause}. Give --header-row "
        "with the line of the column names, or --header-row 0 if there is none.",
        code="ambiguous",
    )


def _by_names(label: str, rows: list[Row], schema: Schema) -> int | None:
    counts = [named(row, schema) for row in rows]
    best = counts.index(max(counts))
    # Further down, a cell that equals one name is more likely data.
    if counts[best] and (best == 0 or 2 * counts[best] > len(schema.fields)):
        return best
    cells = rows[0].cells
    if len(cells) > len(schema.fields):
        cells = [c for at, c in enumerate(cells) if any(any(r.cells[at : at + 1]) for r in rows)]
    lacks = "it has none of the schema's names, and"
    if len(cells) != len(schema.fields):
        raise unsure(label, f"{lacks} {len(cells)} cells for its {len(schema.fields)} columns")
    # pandas heads a table that has no names with the positions.
    if cells == [str(position) for position in range(len(cells))]:
        raise unsure(label, "it counts the columns from 0")
    telling = False
    for cell, column in zip(cells, schema.fields, strict=True):
        if not cell or cell in schema.missing_values or re.fullmatch(ABSENT, cell):
            continue
        if misfit := _misfit(cell, column):
            raise unsure(label, f"{lacks} in column `{column.name}`, {show(cell)} is not {misfit}")
        telling = telling or column.type != "string" or bool(column.constraints.enum)
    if not telling:
        raise unsure(label, f"{lacks} any text would fit")
    return None


def _misfit(cell: str, column: Column) -> str | None:
    if column.type != "string":
        return None if re.fullmatch(_SHAPES[column.type], cell) else EXPECTED[column.type]
    return None if tidy_name(cell) in (column.constraints.enum or [tidy_name(cell)]) else "listed"


def _by_shape(label: str, rows: list[Row]) -> int:
    """The first row of words that spans the table, with only lesser rows above it."""
    # A ragged row must not make the header look like a title.
    lengths = Counter(len(row.cells) for row in rows[len(rows) // 2 :])
    usual = min(lengths, key=lambda length: (-lengths[length], length))
    width = max(row.filled for row in rows if len(row.cells) == usual)
    for at, (row, after) in enumerate(zip(rows, [*rows[1:], None], strict=True)):
        value = next((cell for cell in row.cells if re.fullmatch(f"{_VALUE}|{ABSENT}", cell)), None)
        if after is not None and _is_title(row, after, width, has_value=value is not None):
            continue
        if value is None:
            return at
        raise unsure(label, f"{show(value)} doesn't look like a name")
    raise AssertionError("the last row is never a title")


def _is_title(row: Row, after: Row, width: int, *, has_value: bool) -> bool:
    if row.cells[0].startswith(("# ", "##", "//")) and len(row.cells) != len(after.cells):
        return True
    if row.filled >= width:
        return False
    above_data = any(re.fullmatch(_VALUE, cell) for cell in after.cells)
    if not has_value and above_data and len(row.cells) == len(after.cells):
        # Unless a title follows, these are names with gaps, such as pandas leaves for its index.
        return 2 * after.filled <= width or after.filled <= 2 < width
    if 2 * row.filled <= width or len(row.cells) < width:
        return True
    if has_value:
        return row.filled <= 2 and (after.number > row.number + 1 or row.cells[0].endswith(":"))
    return not above_data and after.filled == width and not all(row.cells[1:width])


def _is_units(row: Row, below: list[Row]) -> bool:
    cells = {position: cell for position, cell in enumerate(row.cells) if cell}
    under = [cell for other in below for at, cell in enumerate(other.cells) if at in cells and cell]
    return (
        all(re.fullmatch(_UNIT, cell) for cell in cells.values())
        and set(cells.values()) != {"-"}
        and any(
            (column := [c for other in below for c in other.cells[at : at + 1] if c])
            and all(re.fullmatch(f"{_NUMBER}|{ABSENT}", c) for c in column)
            for at, cell in cells.items()
            if cell != "-"
        )
        and not any(re.fullmatch(_UNIT, cell) for cell in under if cell != "-")
    )


def _stands_out(header: Row, below: list[Row]) -> bool:
    """Whether a row of words is a header, even if there are only words below it."""
    if sum(bool(re.fullmatch(_USUAL_NAME, name_key(cell))) for cell in header.cells) * 2 >= max(
        header.filled, 2
    ):
        return True
    columns = [
        Counter(cell for row in below for cell in row.cells[at : at + 1])
        for at in range(len(header.cells))
    ]
    if any(name and name in column for name, column in zip(header.cells, columns, strict=True)):
        return False
    # Every other cell of some column is one of a few categories.
    return any(len(column) > 1 and min(column.values()) >= 10 for column in columns)


def _by_position(
    label: str, width: int, margins: frozenset[int], schema: Schema | None
) -> list[str]:
    if schema is None:
        return [f"column{position + 1}" for position in range(width)]
    if width == len(schema.fields):
        return list(schema.columns)
    used = [position for position in range(width) if position not in margins]
    if len(used) != len(schema.fields) or used[-1] - used[0] >= len(used):
        raise InputError(
            f"{label} has {width} columns and the schema has {len(schema.fields)}, so they can't "
            "be matched without a header. Add one, and give its line with --header-row."
        )
    return [""] * used[0] + list(schema.columns) + [""] * (width - used[-1] - 1)


def _quote(row: Row) -> str:
    return show(" ".join(filter(None, row.cells)))
