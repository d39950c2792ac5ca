"""Inside the child: parses one owner's table, and holds it to the schema."""

from collections.abc import Iterator

import pyarrow as pa

from privacyguard.trusted.datasets.parquet import check_part
from privacyguard.trusted.errors import PolicyError
from privacyguard.trusted.protocol.encoding import canonical
from privacyguard.trusted.protocol.schema import Schema

Schema.model_rebuild()  # once in the warm process, rather than at its first use in each child


def work(items: Iterator[bytearray]) -> bytes:
    schema = Schema.decode(bytes(next(items)), "The schema")
    try:
        return canonical({"rows": sum(check_part(pa.py_buffer(p), schema) for p in items)})
    except PolicyError as error:
        return canonical({"refusal": str(error)})
