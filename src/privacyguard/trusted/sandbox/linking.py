"""Inside the child: a left join of the later tables to the first, on the person.

Which rows match decides no step here, and no table's length.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from privacyguard.trusted.datasets.parquet import CELL_BYTES, GROUP_BYTES
from privacyguard.trusted.protocol.shape import PERSON


class Later:
    """A later table. Where datasets share a person, the first one's row counts."""

    def __init__(self, pieces: list[pa.Table]) -> None:
        whole = pa.concat_tables(pieces)
        people = np.from_dlpack(whole[PERSON].combine_chunks())
        self._people, self._places = np.unique(people, return_index=True)
        self._columns = [
            values.cast(pa.large_string() if values.type == pa.string() else values.type)
            for values in whole.drop_columns(PERSON).columns
        ]
        self._columns = [values.combine_chunks() for values in self._columns]
        texts = (values for values in self._columns if values.type == pa.large_string())
        self.text_bytes = sum(pc.max(pc.binary_length(values)).as_py() or 0 for values in texts)

    def columns(self, people: NDArray[Any]) -> list[pa.Array]:
        """For these rows: each column, and then whether the person is in this table."""
        order, at = np.argsort(people), np.empty(len(people), np.int64)
        at[order] = np.searchsorted(self._people[:-1], people[order])  # in order, for the cache
        found = pa.py_buffer(np.packbits(self._people[at] == people, bitorder="little"))
        places = pa.Array.from_buffers(pa.int64(), len(at), [found, pa.py_buffer(self._places[at])])
        return [*(values.take(places) for values in self._columns), places.is_valid()]


def joined(first: pa.Table, later: list[Later], layout: pa.Schema) -> Iterator[pa.Table]:
    # As few rows at a time as if each matched the longest text.
    widest = CELL_BYTES * len(layout) + sum(table.text_bytes for table in later)
    for batch in first.to_batches(GROUP_BYTES // widest + 1):
        people = np.from_dlpack(batch[PERSON])
        columns = [*batch.columns, *(values for table in later for values in table.columns(people))]
        yield pa.Table.from_arrays(columns, schema=layout)
