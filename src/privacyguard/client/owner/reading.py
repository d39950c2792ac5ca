"""Opening an owner's table under a policy."""

from __future__ import annotations

from typing import TYPE_CHECKING

from privacyguard.client.arguments import wrong_type
from privacyguard.client.owner.policy import Policy, shape_of
from privacyguard.tables.options import ReadOptions
from privacyguard.trusted.protocol.schema import Schema
from privacyguard.trusted.protocol.shape import Shape

if TYPE_CHECKING:
    from privacyguard.tables.reader import Reading, TableSource


def read(table: TableSource, schema: Schema | None, options: ReadOptions | None) -> Reading:
    from privacyguard.tables.reader import open_table  # Arrow is slow to import

    if not isinstance(options, ReadOptions | None):
        raise wrong_type("options", options, "a ReadOptions")
    return open_table(table, schema, options)


def read_for(
    policy: Policy, table: TableSource, options: ReadOptions | None
) -> tuple[Reading, Shape]:
    """Without a schema in the policy, one is drafted from the table."""
    if policy.table is not None:
        shape = shape_of(policy, policy.table)
        return read(table, shape.table, options), shape
    reading = read(table, None, options)
    fields = tuple(
        column.replace(type="string")
        if column.name == policy.person and column.type != "integer"
        else column
        for column in reading.schema.fields
    )
    shape = shape_of(policy, reading.schema.replace(fields=fields))
    return reading if shape.table == reading.schema else reading.under(shape.table), shape
