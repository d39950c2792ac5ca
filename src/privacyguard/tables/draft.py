"""Drafting a schema. It will be public, so it takes names and types from the data, and no more."""

import re
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc

from privacyguard.tables.cells import dates, numbers
from privacyguard.tables.cells.conventions import Conventions
from privacyguard.tables.cells.text import blank, filled, first_true, matches
from privacyguard.tables.cells.values import TRUTHS, natural_type
from privacyguard.tables.options import ReadOptions
from privacyguard.tables.source import Piece, Source, show
from privacyguard.trusted.errors import InputError
from privacyguard.trusted.protocol.schema import ColumnType, Schema

# For each family of types: its name in a message, what its cells match, and what they don't.
_FAMILIES: dict[ColumnType, tuple[str, str, str | None]] = {
    "number": ("numbers", numbers.LIKELY_NUMBER, numbers.CODE),
    "date": ("dates", dates.MOMENT, dates.CODE),
    "boolean": ("yes or no", f"(?i:{'|'.join(word for pair in TRUTHS for word in pair)})", None),
}
# A few cells such as "pending" or #DIV/0! among numbers are more likely faults than categories.
_REMARK = r"\D{2,}|#.*[!?]|[a-z]+\.? [\d.,]+"
_MOST_REMARKS = 3
_REMARK_SHARE = 1 / 3
# How a spreadsheet stores the days from mid-1998 to 2036.
_SERIAL = r"((3[6-9]|4\d)\d{3})?"


def draft_schema(source: Source, options: ReadOptions, *, lenient: bool) -> Schema:
    """If `lenient`, a column of numbers or dates with a few words in it is text, not an error."""
    named = [position for position, name in enumerate(source.names) if name]
    usable = [position for position in named if position not in source.unusable] or named
    for position in set(named).difference(usable):
        source.notes[f"unusable {position}"] = (
            f"`{source.names[position]}` holds {source.unusable[position]}, which no schema can "
            "describe."
        )
    _schema(source, dict.fromkeys(usable, "string"))  # Refuse bad names before a long read.
    if source.types is None:
        source.notes["types"] = "The columns' types were guessed from every row."
    return _schema(source, guess_types(source, usable, options, lenient=lenient))


def guess_types(
    source: Source, positions: list[int], options: ReadOptions, *, lenient: bool
) -> dict[int, ColumnType]:
    if source.types is not None or not positions:
        return {at: natural_type((source.types or ())[at]) or "string" for at in positions}
    guesses = {position: _Guess(source, position) for position in positions}
    for piece in source.pieces(positions):
        for column, guess in enumerate(guesses.values()):
            guess.see(piece, column)
    families = {position: guess.family(lenient) for position, guess in guesses.items()}
    conventions = Conventions(source, families, options)
    return {at: guess.kind(families[at], conventions) for at, guess in guesses.items()}


def _schema(source: Source, kinds: dict[int, ColumnType]) -> Schema:
    fields = [{"name": source.names[position], "type": kind} for position, kind in kinds.items()]
    return Schema.parse({"fields": fields}, f"The header of {source.label}")


@dataclass
class _Tally:
    """How one column's cells compare with one family."""

    fitting: int = 0
    others: int = 0
    remarks: set[str] = field(default_factory=set)
    first_other: str = ""
    possible: bool = True


class _Guess:
    """What is still possible for one column, after the cells seen so far."""

    def __init__(self, source: Source, position: int) -> None:
        self._source = source
        self._position = position
        self._tallies = {family: _Tally() for family in _FAMILIES}
        self._whole = {".", ","}
        self._currencies: set[str] = set()
        self._truths: set[str] = set()
        self._timed = False
        self._serial = True

    def see(self, piece: Piece, column: int) -> None:
        possible = [family for family, tally in self._tallies.items() if tally.possible]
        if not possible:
            return
        text = piece.columns[column]
        self._serial = self._serial and not matches(text, _SERIAL).false_count
        if "number" in possible and (count := _plain_integers(text)):
            self._tallies["number"].fitting += count
            self._tallies["date"].possible = self._tallies["boolean"].possible = False
            return
        text = filled(text)
        for family in possible:
            _, pattern, exception = _FAMILIES[family]
            fits = matches(text, pattern)
            if exception and fits.true_count:
                fits = pc.and_not(fits, matches(text, exception))
            self._count(self._tallies[family], piece, text, fits)
            if fits.true_count and self._tallies[family].possible:
                self._refine(family, blank(text, pc.invert(fits)), piece.exact_in(column))

    def _count(self, tally: _Tally, piece: Piece, text: pa.Array, fits: pa.BooleanArray) -> None:
        tally.fitting += fits.true_count
        tally.others += fits.false_count
        if not fits.false_count:
            return
        others = text.filter(pc.invert(fits)).unique()
        tally.remarks.update(others[: _MOST_REMARKS + 1].to_pylist())
        if len(tally.remarks) > _MOST_REMARKS or matches(others, _REMARK).false_count:
            tally.possible = False
        if not tally.first_other:
            row = first_true(pc.invert(fits))
            name = self._source.names[self._position]
            place = self._source.place(piece, row)
            tally.first_other = f"{place}, column `{name}`: {show(text[row].as_py())}"

    def _refine(self, family: ColumnType, text: pa.Array, exact: pa.BooleanArray | None) -> None:
        if family == "boolean":
            self._truths.update(pc.utf8_lower(text.unique().drop_null()).to_pylist())
        elif family == "date":
            if not self._timed and (timed := matches(text, dates.TIMED)).true_count:
                midnight = pc.match_substring_regex(text, dates.MIDNIGHT)
                self._timed = pc.and_not(timed, midnight).true_count > 0
        else:
            if exact is not None and matches(text.filter(exact), r"-?\d+(\.0)?").false_count:
                self._whole.clear()
            text = blank(text, exact)
            self._whole = {
                mark
                for mark in self._whole
                if not matches(text, numbers.LIKELY_WHOLE[mark]).false_count
            }
            priced = text.filter(pc.match_substring_regex(text, numbers.CURRENCY)).unique()
            self._currencies.update(re.findall(numbers.CURRENCY, "".join(priced.to_pylist())))

    def family(self, lenient: bool) -> ColumnType:
        family, tally = max(self._tallies.items(), key=lambda item: item[1].fitting)
        if not tally.fitting or (family == "boolean" and not self._yes_and_no()):
            return "string"
        if tally.possible and not tally.others and len(self._currencies) < 2:
            return family
        plural, name = _FAMILIES[family][0], self._source.names[self._position]
        few = tally.others <= _REMARK_SHARE * (tally.fitting + tally.others)
        if tally.possible and tally.others and few and family != "boolean" and not lenient:
            raise InputError(
                f"In {self._source.label}, {tally.first_other} stands among {plural}. Correct it. "
                "Or give a schema that lists it under `missingValues`, or makes the column text: "
                "`privacyguard inspect FILE --draft SCHEMA` writes one."
            )
        example = f" See {tally.first_other}." if tally.first_other else ""
        self._source.notes[f"mixed {self._position}"] = (
            f"`{name}` was read as text, as it has more than one kind of value.{example}"
        )
        return "string"

    def kind(self, family: ColumnType, conventions: Conventions) -> ColumnType:
        if family == "date" and self._timed:
            return "datetime"
        if family == "number" and self._serial:
            self._source.notes[f"serial {self._position}"] = (
                f"`{self._source.names[self._position]}` was read as numbers. If they are a "
                "spreadsheet's serial numbers for days, format the column as dates there."
            )
        if family == "number" and self._whole:
            either = len(self._whole) == 2
            return (
                "integer" if either or conventions.mark(self._position) in self._whole else family
            )
        return family

    def _yes_and_no(self) -> bool:
        """A column of F alone, or of NO alone, may be a sex or a country."""
        if self._truths <= {"true", "false", "yes", "no"}:
            return self._truths != {"no"}
        return any(self._truths == set(pair) for pair in TRUTHS)


def _plain_integers(text: pa.Array) -> int:
    """How many cells there are, if all are bare whole numbers. Else 0."""
    if pc.ascii_is_decimal(text).false_count or matches(text, r"0.+|.{16,}").true_count:
        return 0
    return int(len(text) - text.null_count)
