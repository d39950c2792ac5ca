"""Short ways to read a table in a test."""

from privacyguard.tables.options import ReadOptions
from privacyguard.tables.reader import open_table
from privacyguard.trusted.protocol.schema import Schema


def schema(missing=("",), constraints=None, **types):
    fields = [{"name": n, "type": t, "constraints": constraints or {}} for n, t in types.items()]
    return Schema.parse({"fields": fields, "missingValues": missing}, "The schema")


def rows(*arguments):
    return open_table(*arguments).table().to_pylist()


def read(source, given=None, **options):
    """The columns, and the notes as one text."""
    reading = open_table(source, given, ReadOptions(**options))
    return reading.table().to_pydict(), " ".join(reading.notes)
