"""What a program asks of an offer, of a job, and of the machine. All are checked before payment."""

import importlib.util
from collections.abc import Mapping
from typing import Any

from privacyguard.trusted import limits
from privacyguard.trusted.bundles.bundle import Bundle
from privacyguard.trusted.bundles.released import counts_only_rows, is_builtin
from privacyguard.trusted.errors import InputError, PolicyError
from privacyguard.trusted.protocol.schema import Schema
from privacyguard.trusted.protocol.shape import Shape

_MODULE_OF_EXTRA = {"dp": "opendp", "analysis": "statsmodels"}

_CELL_BYTES = 24  # the table, and two copies that a program is likely to make
_KEPT_COLUMNS = 8  # by a program that takes the rows piece by piece


def fixed_params(
    bundle: Bundle, fixed: Mapping[str, object], shape: Shape, max_uses: int | None
) -> dict[str, Any]:
    """The parameters that an offer of this program has to spell out."""
    manifest = bundle.manifest
    if manifest.budget and not max_uses:
        raise PolicyError(
            f"Each run of {manifest.name} spends `{manifest.budget}`, so without a limit on uses "
            "it would protect nothing. Set `max_uses` in the policy.",
            code="needs-max-uses",
        )
    return _suited(bundle, manifest.check_fixed(fixed, shape.columns), shape)


def job_params(
    bundle: Bundle, fixed: Mapping[str, object], chosen: Mapping[str, object], shape: Shape
) -> dict[str, Any]:
    return _suited(bundle, bundle.manifest.resolve(fixed, chosen, shape.columns), shape)


def _suited(bundle: Bundle, params: dict[str, Any], shape: Shape) -> dict[str, Any]:
    manifest, columns = bundle.manifest, {column.name: column for column in shape.table.fields}
    if shape.person is not None and counts_only_rows(bundle.digest):
        raise PolicyError(
            f"This is the first release's {manifest.name}, which counts rows and not people, so a "
            "policy with `person` can't allow it. Publish with the current one.",
            code="counts-rows",
        )
    for name, value in params.items():
        parameter = manifest.params[name]
        for column in (columns[named] for named in parameter.columns_in(value)):
            rules = column.constraints
            bounded = rules.minimum is not None and rules.maximum is not None
            if parameter.column_needs == "bounds" and not (bounded or rules.enum):
                lacks = "`minimum` and `maximum`"
            elif parameter.column_needs == "values" and not (
                rules.enum or column.type == "boolean" or (bounded and column.type == "integer")
            ):
                lacks = "`enum`"
            else:
                continue
            raise InputError(
                f"Parameter `{name}` can't use the column `{column.name}`: {manifest.name} needs "
                f"its {lacks} from the schema, which gives none. Choose another column."
            )
    return params


def check_fits(bundle: Bundle, schema: Schema, rows: int, memory_gib: int) -> None:
    """Goes by what is public, so long texts can still fail a run, which is then refunded."""
    columns = (
        min(len(schema.fields), _KEPT_COLUMNS) if bundle.sets("LAZY_TABLES") else len(schema.fields)
    )
    needs, has = rows * columns * _CELL_BYTES, memory_gib * limits.GIB
    if not bundle.streams and needs > has:
        raise InputError(
            f"{bundle.manifest.name} takes all {rows:,} rows at once, which needs about "
            f"{limits.show_size(needs)} of memory, and the CEE's limit is {limits.show_size(has)}. "
            "Choose fewer datasets, or a CEE with a larger `max_memory_gib`.",
            code="too-large",
        )


def check_shardable(bundle: Bundle, shape: Shape) -> None:
    if shape.tables:
        raise InputError(
            "Tables are linked in one place, so this job can't be sharded. Leave out --shards.",
            code="not-shardable",
        )
    if not bundle.streams:
        raise InputError(
            f"{bundle.manifest.name} takes all rows at once, so it can't be sharded. That needs a "
            "program with `partial` and `combine`. Leave out --shards.",
            code="not-shardable",
        )


def check_runnable(bundle: Bundle, *, sandboxed: bool, where: str) -> None:
    if not sandboxed and not is_builtin(bundle.digest):
        raise PolicyError(
            f"{where} has no sandbox, so it runs only the built-in programs. A custom one needs "
            "Linux, with seccomp on and libseccomp installed.",
            code="no-sandbox",
        )
    extra = bundle.manifest.extra
    if extra and importlib.util.find_spec(_MODULE_OF_EXTRA[extra]) is None:
        raise InputError(
            f"{where} lacks the extra `{extra}`, which {bundle.manifest.name} needs. In a clone of "
            f'PrivacyGuard there, run: pip install ".[{extra}]"',
            code="missing-extra",
        )
