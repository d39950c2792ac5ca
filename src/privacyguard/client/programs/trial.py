"""A free trial: the program runs on this machine, in the sandbox, on mock rows."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic_core import from_json

from privacyguard.client.arguments import params_of, path_of, wrong_type
from privacyguard.client.owner.policy import Policy
from privacyguard.client.programs.views import find_bundle
from privacyguard.trusted import limits
from privacyguard.trusted.bundles import admission
from privacyguard.trusted.bundles.bundle import Bundle
from privacyguard.trusted.errors import InputError, PrivacyGuardError
from privacyguard.trusted.files import write_file
from privacyguard.trusted.protocol import results
from privacyguard.trusted.protocol.schema import Schema
from privacyguard.trusted.sandbox.children import Children
from privacyguard.trusted.sandbox.task import dataset_items, encode_task

if TYPE_CHECKING:
    import pyarrow as pa

_SECONDS = 600


class ProgramError(PrivacyGuardError):
    """A trial failed. The message ends with the program's traceback."""

    code = "program-failed"
    multiline = True


@dataclass(frozen=True)
class Trial:
    files: dict[str, bytes] = field(repr=False)
    rows: pa.Table = field(repr=False)

    @property
    def json(self) -> Any:
        return from_json(self.files.get("result.json", b"null"))

    def save(self, folder: str | os.PathLike[str]) -> None:
        for name, data in self.files.items():
            write_file(path_of("folder", folder) / name, data)


def trial(policy: Policy, params: Mapping[str, object] | None = None) -> Trial:
    """Tries a policy's program. It needs no network and no account."""
    if not isinstance(policy, Policy):
        raise wrong_type("policy", policy, "a Policy, as from `Policy.load(path)`")
    if policy.table is None:
        raise InputError("Mock rows are made from a schema. Name one in the policy.")
    bundle = find_bundle(policy.operation.program)
    admission.fixed_params(bundle.manifest, policy.operation.params, policy.table, policy.max_uses)
    return run_trial(bundle, policy.table, policy.operation.params, params, hers=True)


def run_trial(
    bundle: Bundle,
    schema: Schema,
    fixed: Mapping[str, object],
    chosen: Mapping[str, object] | None,
    *,
    hers: bool,
) -> Trial:
    """A program that is `hers` runs even where there is no sandbox. A stranger's doesn't."""
    params = admission.job_params(bundle.manifest, fixed, params_of(chosen), schema)
    with Children(
        "privacyguard.client.programs.trial_child", threads=os.cpu_count() or 1
    ) as children:
        from privacyguard.tables.mock import mock_rows  # slow to import
        from privacyguard.tables.writer import write_part

        rows, items = mock_rows(schema), [[encode_task(bundle, params, schema)]]
        # As two owners' datasets, so that `combine` has something to combine.
        for part in (rows[: len(rows) // 2], rows[len(rows) // 2 :]):
            items += ([item] for item in dataset_items(len(part), [write_part(part)]))
        admission.check_runnable(bundle, sandboxed=hers or children.sandboxed, where="This machine")
        answer = children.run(items, seconds=_SECONDS, output=8 * limits.OUTPUT_BYTES)
    return Trial(_files(answer, bundle), rows)


def _files(answer: bytes | None, bundle: Bundle) -> dict[str, bytes]:
    if answer is None:
        raise ProgramError(
            "The program ended without an answer: it crashed in native code, ran out of memory, "
            f"took over {_SECONDS} seconds, or returned far too much. Make it do less."
        )
    if not answer.startswith(b"+"):
        raise ProgramError(
            f"The program failed on mock rows.\n{answer[1:].decode(errors='replace')}"
        )
    try:
        limits.check_size(
            "The program's output",
            len(answer) - 1,
            bundle.manifest.max_output,
            "Raise `max_output` in program.toml, or return less.",
        )
        return results.unpack(answer[1:])
    except (InputError, ValueError) as error:
        raise ProgramError(f"A real run would fail. {error}") from None


def save_rows(schema: Schema, path: Path) -> None:
    """The mock rows, as Parquet if the name says so, and otherwise as CSV."""
    import pyarrow as pa
    import pyarrow.csv
    import pyarrow.parquet

    from privacyguard.tables.mock import mock_rows

    sink = pa.BufferOutputStream()
    write = pyarrow.parquet.write_table if path.suffix == ".parquet" else pyarrow.csv.write_csv
    write(mock_rows(schema), sink)
    write_file(path, sink.getvalue().to_pybytes())
