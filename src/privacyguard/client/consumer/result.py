"""A bought result."""

from __future__ import annotations

import json
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

from pydantic_core import from_json

from privacyguard.client.arguments import path_of
from privacyguard.client.home.journal import Entry
from privacyguard.trusted.attestation.evidence import SIMULATION
from privacyguard.trusted.bundles.released import is_builtin
from privacyguard.trusted.errors import InputError
from privacyguard.trusted.files import write_file
from privacyguard.trusted.protocol.encoding import Bytes32, Hex, Model, from_hex, to_hex
from privacyguard.trusted.protocol.job import Job
from privacyguard.trusted.protocol.ledger import Escrow
from privacyguard.trusted.protocol.results import Output, unpack
from privacyguard.trusted.protocol.schema import Schema
from privacyguard.trusted.protocol.structs import Dataset
from privacyguard.trusted.wire.cee_messages import AttestedRun, Outcome, Receipt

if TYPE_CHECKING:
    import pyarrow as pa

    from privacyguard.tables.reader import TableSource


class ReceiptFile(Model):
    """What links the files to an attested run of one job on these datasets."""

    version: Literal[1] = 1
    job: Job
    run: AttestedRun
    receipt: Receipt
    signature: Hex
    salt: Bytes32
    files: tuple[str, ...]


@dataclass(frozen=True)
class Result:
    job: str
    paid: int
    gas: int | None  # None if the node gave no receipt
    owners: int
    simulated: bool
    files: dict[str, bytes] = field(repr=False)
    receipt: dict[str, Any] = field(repr=False)
    _schema: Schema = field(repr=False)
    state: str = "completed"

    @property
    def json(self) -> Any:
        """The program's `result.json`."""
        return from_json(self.files.get("result.json", b"null"))

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Writes the program's files and `receipt.json`."""
        for name, data in self._with_receipt().items():
            write_file(path_of("folder", folder) / name, data)

    def _with_receipt(self) -> dict[str, bytes]:
        return self.files | {"receipt.json": json.dumps(self.receipt, indent=1).encode()}

    @property
    def table(self) -> pa.Table:
        """The result's synthetic rows, `rows` or `groups`, in Arrow."""
        import pyarrow as pa
        import pyarrow.parquet as pq

        if "synthetic.parquet" in self.files:
            with suppress(pa.ArrowException, OSError):
                return pq.ParquetFile(pa.BufferReader(self.files["synthetic.parquet"])).read()
        found = self.json if isinstance(self.json, dict) else {}
        for rows in found.get("rows"), found.get("groups"):
            if isinstance(rows, list) and all(isinstance(row, dict) for row in rows):
                with suppress(pa.ArrowException, OverflowError):
                    names = dict.fromkeys(name for row in rows for name in row)
                    return pa.table({name: [row.get(name) for row in rows] for name in names})
        raise InputError("This result is no table. See its `json` and its `files`.")

    def to_pandas(self) -> Any:
        return self.table.to_pandas()

    def predict(self, table: TableSource) -> list[Any]:
        """The model's label or number for each row."""
        return self._predicted(table, 0)

    def predict_proba(self, table: TableSource) -> list[list[float]]:
        """For each row, each class's probability, in the order of `json["classes"]`."""
        return self._predicted(table, 1)

    def _predicted(self, table: TableSource, output: int) -> list[Any]:
        from privacyguard.client.consumer.predict import predict  # needs the extra

        if "model.onnx" not in self.files:
            raise InputError("This result has no model. See its `json` for the reason.")
        return predict(self.files["model.onnx"], table, self._schema, output)

    @property
    def _caveat(self) -> str:
        """A small group looks exactly like an empty one, so this is said of every such result."""
        job = self.receipt["job"]
        if not is_builtin(from_hex(job["program"])) or "min_group" not in job["params"]:
            return ""
        return f"Any group or level of under {job['params']['min_group']} people is left out."


def make_result(
    entry: Entry,
    outcome: Outcome,
    output: Output,
    escrows: Sequence[Escrow],
    datasets: Sequence[Dataset],
    schema: Schema,
    gas: int | None,
) -> Result:
    files = unpack(output.packed)
    receipt = ReceiptFile(
        job=entry.job,
        run=entry.run,
        receipt=outcome.receipt,
        signature=outcome.signature,
        salt=output.salt,
        files=tuple(files),
    )
    return Result(
        job=to_hex(entry.job.hash),
        paid=sum(escrow.request.amount for escrow in escrows),
        gas=gas,
        owners=len({dataset.owner for dataset in datasets}),
        simulated=entry.run.evidence.platform == SIMULATION,
        files=files,
        receipt=json.loads(receipt.encode()),
        _schema=schema,
    )
