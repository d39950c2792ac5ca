"""Inside the child: a job's datasets, as the tables that a program gets."""

import hashlib
import json
from collections.abc import Iterator
from itertools import takewhile
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from numpy.typing import NDArray

from privacyguard.trusted.datasets.parquet import read_part, table_layout
from privacyguard.trusted.protocol.shape import EACH_ROW, PERSON, Shape

UNIT_KEY = b"privacyguard.person"
IDS_KEY = b"privacyguard.ids"  # the id column, as the public schema describes it


class Rows:
    def __init__(self, items: Iterator[bytearray], shape: Shape) -> None:
        self._shape, self._whole = shape, False
        self._stored, self._given = table_layout(shape.table), table_layout(shape.given)
        more = {UNIT_KEY: shape.unit.encode()} if shape.unit else {}
        for column in shape.table.fields:
            if column.name == shape.id_column:
                more[IDS_KEY] = column.encode()
        self._given = self._given.with_metadata(self._given.metadata | more)
        self.tables = self._read(items)

    def check(self) -> None:
        """A seller may run her own keeper, so only this holds her to the rows that she stated."""
        for _ in self.tables:
            pass
        if not self._whole:  # the program may have caught the error
            raise ValueError("A dataset can't be read")

    def masked(self, part: bytearray, salt: bytes) -> bytes:
        """The part as a program is to get it."""
        sink = pa.BufferOutputStream()
        with pq.ParquetWriter(sink, self._given, store_schema=False) as writer:
            for table in self._part(part, salt, 0):
                writer.write_table(table)
        return bytes(sink.getvalue())

    def _read(self, items: Iterator[bytearray]) -> Iterator[pa.Table]:
        for header in map(json.loads, items):
            rows, salt = 0, bytes.fromhex(header["salt"])
            for part in takewhile(len, items):
                for table in self._part(part, salt, rows):
                    rows += len(table)
                    yield table
            if rows != header["rows"]:
                raise ValueError("A dataset doesn't have the rows that its owner stated")
        self._whole = True

    def _part(self, part: bytearray, salt: bytes, before: int) -> Iterator[pa.Table]:
        if not salt:
            yield from read_part(pa.py_buffer(part), self._given)
            return
        for table in read_part(pa.py_buffer(part), self._stored):
            if self._shape.id_column:
                people = _of_ids(table[self._shape.id_column].combine_chunks(), salt)
            else:
                step = int(self._shape.person == EACH_ROW)
                people = (int.from_bytes(salt[:8]) >> 2) + step * (before + np.arange(len(table)))
            before += len(table)
            person = pa.Array.from_buffers(pa.int64(), len(table), [None, pa.py_buffer(people)])
            columns = [person if name == PERSON else table[name] for name in self._given.names]
            yield pa.Table.from_arrays(columns, schema=self._given)


def _of_ids(ids: pa.Array, salt: bytes) -> NDArray[Any]:
    """A keyed hash of each id, whatever its case, spaces, dashes and leading zeros."""
    encoded = ids.dictionary_encode(null_encoding="encode")
    hashes = bytearray()
    for text in plain_ids(encoded.dictionary).fill_null("").cast(pa.binary()).to_pylist():
        hashes += hashlib.blake2b(text, digest_size=8, key=salt).digest()
    numbers = (np.frombuffer(hashes, np.uint64) >> 1).astype(np.int64)
    return numbers[np.from_dlpack(encoded.indices).astype(np.intp)]


def plain_ids(ids: pa.Array) -> pa.Array:
    bare = pc.replace_substring_regex(ids.cast(pa.string()), r"[\s\p{Z}\p{Pd}]", "")
    return pc.utf8_ltrim(pc.utf8_lower(bare), "0")
