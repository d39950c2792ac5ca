"""Inside the child: a job's datasets, as the tables that a program gets."""

import json
from collections.abc import Iterator
from itertools import takewhile

import pyarrow as pa

from privacyguard.trusted.datasets.parquet import read_part, table_layout
from privacyguard.trusted.protocol.schema import Schema


class Rows:
    def __init__(self, items: Iterator[bytearray], schema: Schema) -> None:
        self._whole = False
        self.tables = self._read(items, schema)

    def check(self) -> None:
        """A seller may run her own keeper, so only this holds her to the rows that she stated."""
        for _ in self.tables:
            pass
        if not self._whole:  # the program may have caught the error
            raise ValueError("A dataset can't be read")

    def _read(self, items: Iterator[bytearray], schema: Schema) -> Iterator[pa.Table]:
        layout = table_layout(schema)
        for header in items:
            left = json.loads(header)["rows"]
            for part in takewhile(len, items):
                for table in read_part(pa.py_buffer(part), layout):
                    left -= len(table)
                    yield table
            if left:
                raise ValueError("A dataset doesn't have the rows that its owner stated")
        self._whole = True
