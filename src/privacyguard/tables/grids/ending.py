"""Where a table ends: at its totals, at remarks, or at another table."""

import re
from collections.abc import Iterator, Mapping
from itertools import pairwise

import pyarrow as pa
import pyarrow.compute as pc

from privacyguard.tables.cells.text import ABSENT, first_true, matches, raw, trim
from privacyguard.tables.grids.header import Layout
from privacyguard.tables.grids.rows import NUMBER, VALUE, VALUES, Row, is_reply, kind_of
from privacyguard.tables.source import Piece, show

FOOT_ROWS = 20
AHEAD = 5  # rows after an empty one, in which another table's names and first record show
_TOTAL = r"(grand |overall )?totals?:?|sum:|(gesamt)?summe:?|gesamt:?|totale:?|totaal:?|合计|合計"
_NAMED_TOTAL = rf"(.* )?({_TOTAL})( .*)?"
_FIGURE = f"{NUMBER}|{ABSENT}"
_SOURCE = r"(?i)(sources?|notes?|quelle|generated|exported)\b.*:|[#*©]|\(?\d+ rows\b"


def next_table(
    piece: Piece, empty: pa.BooleanArray, layout: Layout, uneven: Mapping[int, int]
) -> tuple[int, int] | None:
    """The row of the piece at which this table is over, and the number of the next one's header."""
    starts = pc.and_not(empty[:-1], empty[1:])
    for at in layout.typed[:8]:
        if starts.true_count:
            starts = pc.and_not(starts, matches(trim(piece.columns[at][1:]), VALUE).fill_null(True))
    for start in pc.indices_nonzero(starts).to_pylist() if layout.typed or uneven else ():
        ahead = range(start + 1, min(start + 1 + AHEAD, piece.rows))
        rows = [Row(piece.number(row), piece.cells(row)) for row in ahead]
        rows = [row for row in rows if row.filled]
        for row, after in pairwise(rows):
            if any(kind_of(row.at(at)) in VALUES for at in layout.typed):
                break
            if row.filled > 1 and _has_names(row, after, layout, uneven):
                return start, row.number
    return None


def _has_names(row: Row, after: Row, layout: Layout, uneven: Mapping[int, int]) -> bool:
    if row.has_value or any(row.cells == own.cells for own in layout.header):
        return False
    if row.number in uneven:
        return uneven[row.number] == uneven.get(after.number) and after.filled > 1
    cells = (row.at(at) for at in layout.typed)
    return after.has_value and any(kind_of(cell) == "word" and not is_reply(cell) for cell in cells)


def note_totals(piece: Piece, unit: str, notes: dict[str, str]) -> None:
    """Anywhere but at the end, such a row may as well be a record, so the owner decides."""
    if "subtotal" in notes or not piece.rows or len(piece.columns) < 2:
        return
    data = raw(piece.columns[0]).lower()
    if any(word in data for word in (b"total", b"summe", b"gesamt")):
        labelled = matches(trim(piece.columns[0]), f"(?i:(sub-? ?|zwischen)?(?:{_TOTAL}))")
        if labelled.true_count:
            row = first_true(labelled)
            notes["subtotal"] = (
                f"{unit.capitalize()} {piece.number(row)} starts with {show(piece.cells(row)[0])}, "
                "and was read as a record. If such rows add up others, leave them behind with "
                "--where."
            )


def foot(
    piece: Piece, unit: str, layout: Layout, uneven: Mapping[int, int], notes: dict[str, str]
) -> int:
    """The row at which the totals or the remarks start, or else the number of rows."""
    end = min(_remarks(piece, unit, layout, uneven), default=piece.rows)
    if end < piece.rows:
        notes["foot"] = (
            f"The remarks from {unit} {piece.number(end)} on stay behind: "
            f"{show(''.join(piece.cells(end)))}."
        )
    if end > 2 and (found := [(at, cell) for at, cell in enumerate(piece.cells(end - 1)) if cell]):
        (at, word), *figures = sorted(found, key=lambda f: bool(re.fullmatch(_FIGURE, f[1])))
        # A shop may be called Total Fitness, but a date may not.
        named = piece.number(end - 1) in uneven or at in layout.typed
        if (
            re.fullmatch(_NAMED_TOTAL if named else _TOTAL, word, re.IGNORECASE)
            and figures
            and (at == found[0][0] or at in layout.typed)
            and all(re.fullmatch(_FIGURE, cell) for _, cell in figures)
            and pc.equal(trim(piece.columns[at]), word).true_count == 1
        ):
            end -= 1
            notes["total"] = f"The totals in {unit} {piece.number(end)} stay behind: {show(word)}."
    return end


def _remarks(piece: Piece, unit: str, layout: Layout, uneven: Mapping[int, int]) -> Iterator[int]:
    """Rows that an empty one sets apart, with no record from there on."""
    width = len(piece.columns)
    for row in range(piece.rows - 1, max(piece.rows - FOOT_ROWS, 1) - 1, -1) if width > 1 else ():
        cells = piece.cells(row)
        found = [cell for cell in cells if cell]
        alone = len(found) == 1 and not re.fullmatch(_FIGURE, found[0])
        # Such as a flag and its meaning, which can follow a remark.
        is_key = len(found) == 2 < width and not Row(0, cells).has_value
        if not (alone or (is_key and any(kind_of(cells[at]) == "word" for at in layout.typed))):
            return
        breaks = len(
            re.findall(r"\r\n?|\n", ",".join(c[row - 1].as_py() or "" for c in piece.columns))
        )
        apart = piece.number(row) > piece.number(row - 1) + breaks * (unit == "line") + 1
        cited = piece.number(row) in uneven and re.match(_SOURCE, found[0])
        if alone and " " in found[0] and (apart or cited):
            yield row
        elif alone and " " not in found[0] and not found[0].endswith(":"):
            return
