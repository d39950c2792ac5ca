"""Scoring rows with a bought model, on this machine."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa

from privacyguard.tables.reader import TableSource, open_table
from privacyguard.trusted.errors import InputError
from privacyguard.trusted.protocol.schema import Schema

_REMEDY = "Save the result, and use `model.onnx` as its program describes."


def predict(model: bytes, source: TableSource, schema: Schema, which: int = 0) -> list[Any]:
    """`which` output: 0 for the label or the number, and 1 for the probabilities."""
    try:
        import onnxruntime
    except ImportError:
        raise InputError(
            "Predicting needs onnxruntime. Install PrivacyGuard with its extra `predict`.",
            code="missing-extra",
        ) from None
    onnxruntime.disable_telemetry_events()
    with _running():
        session = onnxruntime.InferenceSession(model, providers=["CPUExecutionProvider"])
    if which >= len(session.get_outputs()):
        raise InputError("This model gives no probabilities. Use `predict`.")
    inputs = {wanted.name: wanted.type == "tensor(string)" for wanted in session.get_inputs()}
    if not inputs or not inputs.keys() <= schema.columns.keys():
        raise InputError(f"This model's inputs are not columns of the offer. {_REMEDY}")

    # New rows may lack the target, and may hold values that the training rows didn't.
    fields = [
        {"name": name, "type": kind} for name, kind in schema.columns.items() if name in inputs
    ]
    loose = Schema.parse({"fields": fields, "missingValues": schema.missing_values}, "The schema")
    predictions: list[Any] = []
    for batch in open_table(source, loose).batches():
        feed = {name: _column(batch[name], is_text) for name, is_text in inputs.items()}
        with _running():
            output = session.run(None, feed)[which]
            output = np.asarray(output) if which else np.ravel(output)
        if len(output) != batch.num_rows:
            raise InputError(f"This model's first output is not one value a row. {_REMEDY}")
        predictions += output.tolist()
    return predictions


@contextmanager
def _running() -> Iterator[None]:
    """A custom program's `model.onnx` may be anything."""
    try:
        yield
    except Exception as error:  # onnxruntime's errors share no narrower base.
        raise InputError(f"onnxruntime can't run this model on columns. {_REMEDY}") from error


def _column(values: pa.Array, is_text: bool) -> Any:
    if is_text:
        values = values.cast(pa.string()).fill_null("")
    else:
        values = values.cast(pa.float64(), safe=False).cast(pa.float32(), safe=False)  # as trained
    return values.to_numpy(zero_copy_only=False).reshape(-1, 1)
