"""Turning a column as it was found into a column of the schema's type, without loss."""

import contextlib
from bisect import bisect_left
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from privacyguard.protocol.schema import EXPECTED, Column, ColumnType
from privacyguard.tables.constraints import ARROW_TYPES, Violation, find_violation


def natural_type(found: pa.DataType) -> ColumnType | None:
    """The type that holds an Arrow type's values, if any does."""
    types = pa.types
    if types.is_dictionary(found):
        return natural_type(found.value_type)
    if types.is_integer(found) or (types.is_decimal(found) and found.scale == 0):
        return "integer"
    if types.is_floating(found) or types.is_decimal(found):
        return "number"
    if types.is_boolean(found):
        return "boolean"
    if types.is_date(found):
        return "date"
    if types.is_timestamp(found):
        return "datetime"
    if found in (pa.string(), pa.large_string(), pa.string_view(), pa.null()):
        return "string"
    return "string" if types.is_time(found) else None


def fit(cells: pa.Array, column: Column, missing: Sequence[str]) -> pa.Array | Violation:
    """The cells as the column's values, or the place where they can't be."""
    try:
        values = convert(cells, column.type, missing)
    except ValueError:
        # Arrow doesn't say which cell failed, so find the shortest run of them that does.
        row = bisect_left(
            range(len(cells)),
            True,
            key=lambda n: not converts(cells[: n + 1], column.type, missing),
        )
        return Violation(row, f"is not {EXPECTED[column.type]}")
    return find_violation(values, column) or values


def converts(cells: pa.Array, kind: ColumnType, missing: Sequence[str] = ()) -> bool:
    try:
        convert(cells, kind, missing)
    except ValueError:
        return False
    return True


def convert(cells: pa.Array, kind: ColumnType, missing: Sequence[str]) -> pa.Array:
    """Raises ValueError if a cell is no value of that type."""
    cells = plain(cells)
    if pa.types.is_floating(cells.type):  # NaN is how pandas and NumPy say "missing".
        cells = _blank(cells, pc.is_nan(cells))
    if cells.type == ARROW_TYPES[kind] and kind != "string":
        values = _without(cells, kind, missing)
    elif pa.types.is_floating(cells.type) and kind == "integer":
        values = _without(cells.cast(pa.float64()).cast(pa.int64()), kind, missing)
    else:  # By way of text, so that every format follows the same rules.
        text = pc.ascii_trim_whitespace(cells.cast(pa.string()))
        absent = pc.is_in(text, value_set=pa.array(missing, pa.string()))
        values = _parse(_blank(text, absent), kind)
    # -0.0 equals 0.0, so it must not give other bytes.
    return pc.add(values, 0.0) if kind == "number" else values


def plain(cells: pa.Array) -> pa.Array:
    """The same values without a dictionary, and times in UTC without a zone."""
    if pa.types.is_dictionary(cells.type):
        return plain(cells.dictionary).take(cells.indices)
    if pa.types.is_string_view(cells.type):
        return cells.cast(pa.large_string())
    if pa.types.is_timestamp(cells.type) and cells.type.tz:
        return cells.cast(pa.timestamp(cells.type.unit))
    return cells


def _parse(text: pa.Array, kind: ColumnType) -> pa.Array:
    if kind == "integer" and pc.ascii_is_decimal(text).false_count:
        # Arrow would take hexadecimal too, and wrap it around.
        if pc.match_substring_regex(text, r"^[+-]?\d+(\.0*)?$").false_count:
            raise ValueError("not a whole number")
        text = pc.replace_substring_regex(text, r"^\+|\.0*$", "")
    if kind == "date" and pc.greater(pc.binary_length(text), len("2024-03-14")).true_count:
        text = pc.replace_substring_regex(text, r"[T ]00:00(:00(\.0+)?)?$", "")
    return _parse_times(text) if kind == "datetime" else text.cast(ARROW_TYPES[kind])


def _parse_times(text: pa.Array) -> pa.Array:
    naive = ARROW_TYPES["datetime"]
    with contextlib.suppress(pa.ArrowInvalid):  # The usual case needs no pattern.
        return text.cast(naive)
    text = pc.replace_substring_regex(text, r"(\.\d{6})0+(\D|$)", r"\1\2")
    zoned = pc.match_substring_regex(text, r"[T ].*[Z+-]")
    in_utc = _blank(text, pc.invert(zoned)).cast(pa.timestamp("us", "UTC")).cast(naive)
    return pc.coalesce(in_utc, _blank(text, zoned).cast(naive))


def _without(values: pa.Array, kind: ColumnType, missing: Sequence[str]) -> pa.Array:
    """Honours a marker such as -999 where the values were never text."""
    for word in filter(None, missing):
        with contextlib.suppress(ValueError):
            values = _blank(values, pc.equal(values, _parse(pa.array([word]), kind)[0]))
    return values


def _blank(cells: pa.Array, where: pa.BooleanArray) -> pa.Array:
    return pc.if_else(where, pa.scalar(None, cells.type), cells) if where.true_count else cells
