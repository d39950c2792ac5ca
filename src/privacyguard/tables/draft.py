"""Drafting a schema. It will be public, so it takes names and types from the data, and no more."""

import re

import pyarrow as pa
import pyarrow.compute as pc

from privacyguard.errors import InputError
from privacyguard.protocol.schema import ColumnType, Schema
from privacyguard.tables.source import Source
from privacyguard.tables.values import convert, converts, natural_type

# A leading zero or plus, or more digits than a float holds, marks an identifier.
_WHOLE = r"(0|[1-9]\d{0,14})"
_NUMBER = rf"-?({_WHOLE}(\.\d*)?|\.\d+)([eE][+-]?\d{{1,3}})?"
_DATE = r"\d{4}-\d\d-\d\d"
_TIME = rf"{_DATE}([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d(:?\d\d)?)?)?"
_TRUTH = "(?i:true|false)"
_ABSENT = r"(?i:na|n/a|#n/a|nan|null|none|\?|-|\.)"
_OTHER_DATE = r"\d\d?[./-]\d\d?[./-]\d{4}([T ].*)?|\d\d?/\d\d?/\d\d|\d{4}/\d\d?/\d\d?"
_MARKED_NUMBER = r"-?(\d{1,3}([.,]\d{3})+([.,]\d+)?|\d+,\d+)"
_VALUE = f"{_NUMBER}|{_TIME}|{_TRUTH}"

# A column takes the first type that every cell has.
_TYPES: dict[ColumnType, str] = {
    "integer": f"-?{_WHOLE}",
    "number": _NUMBER,
    "boolean": _TRUTH,
    "date": _DATE,
    "datetime": _TIME,
}

# Columns that are hardly text, though they have no type. Each has a pattern that every cell
# matches, one that some cell matches, and what to do about it.
_DOUBTS = (
    (
        f"{_OTHER_DATE}|{_TIME}|{_ABSENT}",
        _OTHER_DATE,
        "dates whose day and month could be either way round. Write them as 2024-03-14",
    ),
    (
        f"{_MARKED_NUMBER}|{_NUMBER}|{_ABSENT}",
        r"-?[\d.]+,[\d.,]+",
        "numbers whose commas could mark thousands or decimals. Write them as 1250.5",
    ),
    (
        f"{_VALUE}|{_ABSENT}",
        _ABSENT,
        "words such as NA or ? among its values. Empty those cells, or list the words under "
        "`missingValues` in a schema",
    ),
)


def draft_schema(source: Source) -> tuple[Schema, tuple[str, ...]]:
    """The schema, and notes on what was guessed. Text is typed from every row."""
    named = [position for position, name in enumerate(source.names) if name]
    names = [source.names[position] for position in named]
    if source.types is not None:
        kinds = [natural_type(source.types[position]) or "string" for position in named]
        return _schema(source, names, kinds), ()
    _schema(source, names, ["string"] * len(names))  # Refuse bad names before a long read.
    guesses = [_Guess() for _ in named]
    for piece in source.pieces(named):
        for guess, cells in zip(guesses, piece.columns, strict=True):
            guess.see(cells)
    notes = ["The columns' types were guessed from every row."]
    for name, guess in zip(names, guesses, strict=True):
        if doubt := guess.doubt():
            raise InputError(
                f"In {source.label}, column `{name}` has {doubt}. If it is meant as text, "
                "give a schema that says so."
            )
        if guess.kind() == "string" and guess.has_values:
            notes.append(f"`{name}` was read as text, as only some of it has another type.")
    return _schema(source, names, [guess.kind() for guess in guesses]), tuple(notes)


def looks_like_value(cell: str) -> bool:
    """Whether a cell is more likely data than the name of a column."""
    return bool(re.fullmatch(rf"{_VALUE}|{_OTHER_DATE}|{_ABSENT}|[+-]?[\d.,]+", cell))


def _schema(source: Source, names: list[str], kinds: list[ColumnType]) -> Schema:
    fields = [{"name": name, "type": kind} for name, kind in zip(names, kinds, strict=True)]
    return Schema.parse({"fields": fields}, f"The header of {source.label}")


class _Guess:
    """What is still possible for one column, after the cells seen so far."""

    def __init__(self) -> None:
        self.has_values = False
        self._empty = True
        self._kinds = list(_TYPES)
        self._doubts = dict.fromkeys(_DOUBTS, False)

    def see(self, cells: pa.Array) -> None:
        text = convert(cells.unique(), "string", [""]).drop_null()
        if not len(text):
            return
        self._empty = False
        self._kinds = [
            kind
            for kind in self._kinds
            if not _match(text, _TYPES[kind]).false_count and converts(text, kind)
        ]
        self.has_values = self.has_values or _match(text, _VALUE).true_count > 0
        if not self._kinds:
            self._doubts = {
                (every, some, advice): seen or _match(text, some).true_count > 0
                for (every, some, advice), seen in self._doubts.items()
                if not _match(text, every).false_count
            }

    def kind(self) -> ColumnType:
        return self._kinds[0] if self._kinds and not self._empty else "string"

    def doubt(self) -> str | None:
        for (_, some, advice), seen in self._doubts.items():
            if seen and (self.has_values or some != _ABSENT):
                return advice
        return None


def _match(text: pa.Array, pattern: str) -> pa.BooleanArray:
    return pc.match_substring_regex(text, f"^({pattern})$")
