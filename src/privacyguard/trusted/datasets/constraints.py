"""What a schema demands of Arrow data. The owner's reader and the keeper both check it here."""

from collections.abc import Iterator
from datetime import date, datetime
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from privacyguard.trusted import limits
from privacyguard.trusted.protocol.schema import Column, Schema

ARROW_TYPES = {
    "string": pa.string(),
    "integer": pa.int64(),
    "number": pa.float64(),
    "boolean": pa.bool_(),
    "date": pa.date32(),
    "datetime": pa.timestamp("us"),
}

# Arrow holds years that Python can't, and one of them would crash a program that was paid for.
_CALENDAR = {"date": (date.min, date.max), "datetime": (datetime.min, datetime.max)}  # noqa: DTZ901


class Violation(NamedTuple):
    row: int
    reason: str
    """Completes "the value ...". It draws on the public schema alone."""


def arrow_schema(schema: Schema) -> pa.Schema:
    return pa.schema([(field.name, ARROW_TYPES[field.type]) for field in schema.fields])


def find_violation(values: pa.Array, column: Column) -> Violation | None:
    """Where `values`, which have the column's Arrow type, first break one of its rules."""
    for broken, reason in _checks(values, column):
        if broken.true_count:
            return Violation(pc.indices_nonzero(broken)[0].as_py(), reason)
    return None


def _checks(values: pa.Array, column: Column) -> Iterator[tuple[pa.BooleanArray, str]]:
    rules = column.constraints
    if column.type == "string":
        too_long = pc.greater(pc.binary_length(values), pa.scalar(limits.CELL_BYTES, pa.int32()))
        yield too_long, f"is longer than the limit of {limits.show_size(limits.CELL_BYTES)}"
    if column.type == "number":
        yield pc.invert(pc.is_finite(values)), "is not a finite number"
    if column.type in _CALENDAR:
        first, last = (pa.scalar(limit, values.type) for limit in _CALENDAR[column.type])
        outside = pc.or_(pc.less(values, first), pc.greater(values, last))
        yield outside, "is outside the years 1 to 9999"
    if rules.required:
        yield values.is_null(), "is missing, though the column is `required`"
    if rules.minimum is not None:
        below = pc.less(values, pa.scalar(rules.minimum, values.type))
        yield below, f"is below the `minimum` of {rules.minimum}"
    if rules.maximum is not None:
        above = pc.greater(values, pa.scalar(rules.maximum, values.type))
        yield above, f"is above the `maximum` of {rules.maximum}"
    if rules.enum is not None:
        listed = pc.is_in(values, value_set=pa.array([*rules.enum, None], values.type))
        yield pc.invert(listed), "is not in the column's `enum`"
