"""The rows below a header, in CSV or on a sheet, less those that are no records."""

import re
from collections import Counter
from collections.abc import Callable, Iterator

import pyarrow as pa
import pyarrow.compute as pc

from privacyguard.tables.cells import numbers
from privacyguard.tables.cells.text import ABSENT, trim
from privacyguard.tables.formats.header import Layout
from privacyguard.tables.source import Piece, Source, show
from privacyguard.trusted.protocol.units import count

_TOTAL = (
    r"(?i)(grand |overall )?totals?:?|sum:|(gesamt)?summe:?|gesamt:?|totale:?|totaal:?|合计|合計"
)
_FIGURE = "|".join([*numbers.NUMBER.values(), ABSENT, r"[\d.,]+ ?%"])
_FOOT_ROWS = 10


def grid_source(
    label: str,
    unit: str,
    layout: Layout,
    grid: Callable[[], Iterator[Piece]],
    notes: dict[str, str],
    *,
    point_is_usual: bool,
) -> Source:
    """`grid` gives every column, from the row after the header on."""
    notes = notes | layout.notes

    def pieces(positions: list[int]) -> Iterator[Piece]:
        skipped: Counter[str] = Counter()
        held = None
        for piece in grid():
            piece = _records(piece, layout.names, skipped)
            if held is None or not piece.rows:
                held = held or piece
            elif piece.rows <= _FOOT_ROWS:  # The foot of the table is judged in one piece.
                held = _joined(held, piece)
            else:
                yield held.select(positions)
                held = piece
        if held is not None:
            yield _without_foot(held, unit, notes).select(positions)
        for what, rows in skipped.items():
            notes[what] = f"Skipped {count(rows, what)}."

    return Source(
        label=label,
        unit=unit,
        names=tuple(layout.names),
        pieces=pieces,
        notes=notes,
        margins=frozenset(at for at in layout.margins if not any(layout.names[at : at + 1])),
        point_is_usual=point_is_usual,
        doubtful_header=layout.doubtful,
    )


def _records(piece: Piece, names: list[str], skipped: Counter[str]) -> Piece:
    if len(names) == 1:  # Here a blank line is a missing value, and the name may be a value.
        return piece
    for what, cells in (("empty row", [""] * len(names)), ("repeated header", names)):
        same = _rows_of(piece, cells)
        if same.true_count:
            skipped[what] += same.true_count
            piece = piece.keep(pc.invert(same))
    return piece


def _rows_of(piece: Piece, cells: list[str]) -> pa.BooleanArray:
    same = None
    for column, cell in zip(piece.columns, cells, strict=True):
        equal = pc.equal(trim(column), cell)
        same = equal if same is None else pc.and_(same, equal)
        if not same.true_count:
            break
    return same


def _joined(first: Piece, second: Piece) -> Piece:
    def join(one: list[pa.Array], other: list[pa.Array]) -> list[pa.Array]:
        return [pa.concat_arrays(pair) for pair in zip(one, other, strict=True)]

    rows, before, after = first.rows, first.number, second.number
    return Piece(
        join(first.columns, second.columns),
        lambda row: before(row) if row < rows else after(row - rows),
        second.done,
        first.exact and second.exact and join(first.exact, second.exact),
    )


def _without_foot(piece: Piece, unit: str, notes: dict[str, str]) -> Piece:
    """Less a totals row, and remarks that an empty row sets apart."""

    def cells(row: int) -> list[str]:
        return [column[row].as_py().strip() for column in piece.columns]

    def is_remark(row: int) -> bool:
        found = [cell for cell in cells(row) if cell]
        return len(found) == 1 and " " in found[0] and not re.fullmatch(_FIGURE, found[0])

    end = row = piece.rows
    while len(piece.columns) > 1 and row > max(piece.rows - _FOOT_ROWS, 1) and is_remark(row - 1):
        row -= 1
        above = ",".join(column[row - 1].as_py() for column in piece.columns)
        breaks = len(re.findall(r"\r\n?|\n", above)) if unit == "line" else 0
        if piece.number(row) > piece.number(row - 1) + breaks + 1:
            end = row
    if end < piece.rows:
        notes["foot"] = (
            f"The remarks from {unit} {piece.number(end)} on stay behind: "
            f"{show(''.join(cells(end)))}."
        )
    if end > 2 and (found := [(at, cell) for at, cell in enumerate(cells(end - 1)) if cell]):
        (at, word), *figures = found
        if (
            re.fullmatch(_TOTAL, word)
            and figures
            and all(re.fullmatch(_FIGURE, cell) for _, cell in figures)
            and pc.equal(trim(piece.columns[at]), word).true_count == 1
        ):
            end -= 1
            notes["total"] = f"The totals in {unit} {piece.number(end)} stay behind: {show(word)}."
    if end == piece.rows:
        return piece
    return piece.keep(pa.array([True] * end + [False] * (piece.rows - end)))
