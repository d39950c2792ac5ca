from contextlib import suppress

import pytest

from harness.world import rows
from privacyguard.tables.reader import open_table
from privacyguard.tables.writer import write_part
from privacyguard.trusted.protocol.shape import Shape
from privacyguard.trusted.sandbox.rows import Rows
from privacyguard.trusted.sandbox.task import dataset_items


def two_datasets(*stated):
    """Of 20 and 40 rows."""
    reading = open_table(rows())
    part = write_part(reading.table())
    items = (*dataset_items(stated[0], [part]), *dataset_items(stated[1], [part, part]))
    return Rows(iter(items), Shape(table=reading.schema))


def test_datasets_with_their_stated_rows_pass():
    found = two_datasets(20, 40)
    assert [len(table) for table in found.tables] == [20, 20, 20]
    found.check()


def test_each_dataset_is_counted_even_where_the_sum_is_right_and_the_program_reads_none():
    with pytest.raises(ValueError, match="stated"):
        two_datasets(40, 20).check()


def test_a_program_that_catches_the_error_still_fails():
    found = two_datasets(20, 41)
    with suppress(ValueError):
        list(found.tables)
    with pytest.raises(ValueError, match="can't be read"):
        found.check()
