"""Whether a file's first row is names or data.

A wrong guess would publish someone's record as the column names, or sell a header as a row. So it
takes evidence either way, and without any the owner is asked.
"""

import pyarrow as pa

from privacyguard.errors import InputError
from privacyguard.protocol.schema import Schema
from privacyguard.tables.constraints import Violation
from privacyguard.tables.draft import looks_like_value
from privacyguard.tables.source import show
from privacyguard.tables.values import fit


def has_header(label: str, first_row: list[str], schema: Schema | None) -> bool:
    """Without a schema, a yes still needs `confirm_header`."""
    if schema is None:
        if value := next(filter(looks_like_value, first_row), None):
            raise _unsure(label, f"{show(value)} doesn't look like a name")
        return True
    names = {name.casefold() for name in schema.columns}
    if names.intersection(cell.casefold() for cell in first_row):
        return True
    if len(first_row) != len(schema.fields):
        raise _unsure(
            label,
            f"it has none of the schema's names, and {len(first_row)} cells where the schema has "
            f"{len(schema.fields)} columns",
        )
    # pandas heads a table that has no names with the positions.
    if first_row == [str(position) for position in range(len(first_row))]:
        raise _unsure(label, "it counts the columns from 0")
    telling = False
    for cell, column in zip(first_row, schema.fields, strict=True):
        values = fit(pa.array([cell]), column, schema.missing_values)
        if isinstance(values, Violation):
            raise _unsure(
                label,
                f"it has none of the schema's names, and in column `{column.name}`, "
                f"{show(cell)} {values.reason}",
            )
        if not values.null_count and (column.type != "string" or column.constraints.enum):
            telling = True
    if not telling:
        raise _unsure(label, "it has none of the schema's names, and any text would fit")
    return False


def confirm_header(label: str, drafted: Schema) -> None:
    """Only a word above a column of another type shows that the first row is set apart."""
    if all(field.type == "string" for field in drafted.fields):
        raise _unsure(label, "there is nothing but text below it")


def _unsure(label: str, cause: str) -> InputError:
    return InputError(
        f"Can't tell whether the first row of {label} is a header: {cause}. Give --header-row "
        "with the line of the column names, or --header-row 0 if there is none."
    )
