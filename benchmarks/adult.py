"""UCI's Adult, from its file as published."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

import privacyguard as pg
from privacyguard.tables.parts import read_part
from privacyguard.tables.writer import write_part
from privacyguard.trusted.datasets.parquet import table_layout
from privacyguard.trusted.protocol.schema import Schema

COLUMNS = (
    "age workclass fnlwgt education education-num marital-status occupation relationship race sex "
    "capital-gain capital-loss hours-per-week native-country income"
)
TARGET = "income"


class Adult:
    def __init__(self, folder):
        text = (folder / "adult.data").read_bytes().replace(b", ", b",")
        self.table = pyarrow.csv.read_csv(
            pa.BufferReader(text),
            pyarrow.csv.ReadOptions(column_names=COLUMNS.split()),
            convert_options=pyarrow.csv.ConvertOptions(null_values=["?"], strings_can_be_null=True),
        )
        fields = [_field(name, self.table[name]) for name in self.table.column_names]
        self.schema = Schema.parse({"fields": fields}, "Adult's schema")

    def sample(self, seed, rows=500):
        """One owner's random rows, as in the paper."""
        return self.table.take(np.random.default_rng(seed).permutation(len(self.table))[:rows])

    def as_in_a_job(self, table):
        return pa.concat_tables(read_part(write_part(table), table_layout(self.schema)))

    def policy(self, program, **params):
        return pg.Policy(
            name=program,
            schema=self.schema,
            price="0.01 ETH",
            consumers="anyone",
            expires="2099-12-31",
            operation={"program": program, "params": params},
        )


def _field(name, values):
    if pa.types.is_string(values.type):
        listed = sorted(values.drop_null().unique().to_pylist())
        return {"name": name, "type": "string", "constraints": {"enum": listed}}
    bounds = {"minimum": pc.min(values).as_py(), "maximum": pc.max(values).as_py()}
    return {"name": name, "type": "integer", "constraints": bounds}
