"""What a schema says of how a column is written. It is not published."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import datetime

import pyarrow as pa
import pyarrow.compute as pc

from privacyguard.tables.cells.text import among, blank, first_true, matches, respell, trim
from privacyguard.tables.schemas.hints import Spelling
from privacyguard.trusted.datasets.constraints import Violation


def respelled(cells: pa.Array, spelling: Spelling, missing: Sequence[str]) -> pa.Array:
    """As the reader's own rules take them. Raises ValueError for a date of another format."""
    text = trim(cells.cast(pa.string()))
    text = blank(text, among(text, [*spelling.missing, *missing]))
    if spelling.words:
        text = respell(text, lambda cell: spelling.words.get(cell, cell))
    if not spelling.bare:
        text = pc.replace_substring_regex(text, r"^[^-+\d.,(]*(.*\d\)?)\D*$", r"\1")
    if (form := spelling.date_format) and not pa.types.is_temporal(cells.type):
        text = respell(text, lambda cell: _dated(cell, form))
    return text


def _dated(cell: str, form: str) -> str:
    with suppress(ValueError, re.error):
        return datetime.strptime(cell, form).isoformat()  # noqa: DTZ007
    # A sheet stores its dates, whatever they look like there. The rest is for the word "missing".
    if re.fullmatch(r"\d{4}-\d\d-\d\d([T ].*)?|\D*", cell) and not form.startswith("%Y-%d"):
        return cell
    raise ValueError("another format")


def misspelled(values: pa.Array, spelling: Spelling) -> Violation | None:
    for broken, reason in _checks(values, spelling):
        if broken.true_count:
            return Violation(first_true(broken), reason)
    return None


def _checks(values: pa.Array, spelling: Spelling) -> Iterator[tuple[pa.BooleanArray, str]]:
    if spelling.pattern is not None:
        yield pc.invert(matches(values, spelling.pattern)), "doesn't fit the column's `pattern`"
    if (least := spelling.min_length) is not None:
        yield pc.less(pc.utf8_length(values), least), f"is below the `minLength` of {least}"
    if (most := spelling.max_length) is not None:
        yield pc.greater(pc.utf8_length(values), most), f"is above the `maxLength` of {most}"
