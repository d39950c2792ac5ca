"""Tables as programs receive them, and scoring an ONNX model on raw rows as its buyer would."""

import functools
import json

import numpy as np
import onnxruntime
import pyarrow as pa
import pyarrow.csv

from tests.support.needs import shared

TYPES = {
    "string": pa.string(),
    "integer": pa.int64(),
    "number": pa.float64(),
    "boolean": pa.bool_(),
    "date": pa.date32(),
    "datetime": pa.timestamp("us"),
}


def predict(model, table):
    """The label that the model, given as bytes, predicts for each row of an Arrow table."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])
    feeds = {}
    for wanted in session.get_inputs():
        values = table[wanted.name].to_pylist()
        if wanted.type == "tensor(string)":
            column = np.array([value or "" for value in values], object)
        else:
            with np.errstate(over="ignore"):
                column = np.array(values, np.float64).astype(np.float32)
        feeds[wanted.name] = column.reshape(-1, 1)
    return session.run(None, feeds)[0].tolist()


def accuracy(model, table, target):
    pairs = zip(predict(model, table), table[target].to_pylist(), strict=True)
    return sum(predicted == actual for predicted, actual in pairs) / table.num_rows


def column_types(table):
    names = {kind: name for name, kind in TYPES.items()}
    return {field.name: names[field.type] for field in table.schema}


def with_schema(columns, constraints=None):
    """A table of these columns, which carries a public schema of their names and types."""
    table = pa.table(columns)
    fields = [
        {"name": name, "type": kind, "constraints": (constraints or {}).get(name, {})}
        for name, kind in column_types(table).items()
    ]
    return table.replace_schema_metadata({"privacyguard.schema": json.dumps({"fields": fields})})


@functools.cache
def adult():
    """All of UCI adult, read without any of the product's code."""
    schema = shared("adult/adult.schema.json").read_text()
    types = {field["name"]: TYPES[field["type"]] for field in json.loads(schema)["fields"]}
    table = pyarrow.csv.read_csv(
        pa.BufferReader(shared("adult/adult.data").read_bytes().replace(b", ", b",")),
        pyarrow.csv.ReadOptions(column_names=list(types)),
        convert_options=pyarrow.csv.ConvertOptions(
            column_types=types, null_values=["?"], strings_can_be_null=True
        ),
    )
    return table.replace_schema_metadata({"privacyguard.schema": schema})
