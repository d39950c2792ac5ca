"""Reads a file of SPSS, Stata or SAS from standard input, and writes it out as Arrow."""

import contextlib
import io
import json
import math
import re
import sys
from collections.abc import Callable
from datetime import date, time, timedelta
from functools import partial
from typing import Any

import pyarrow as pa
import pyreadstat

# The library knows only some formats of each family, and gives the others as bare counts.
_DAYS = {
    "dta": r"%-?t?d.*",
    "sav": r"(MOYR|QYR|WKYR)\d*",
    "sas": r"(DATE|DAY|DOWNAME|JULIAN|MON(NAME|TH|YY)|QTRR?|WEEK(DAT[EX]|DAY)|WORDDAT[EX]|YEAR"
    r"|YYMON|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?"
    r"|NLDATE[A-Z]*|EURDF(DD|DE|MY|WDX|WKX))\d*\.?",
}
_MOMENTS = {
    "dta": r"%-?t[cC].*",
    "sav": r"DATETIME[\d.]*",
    "sas": r"(DATETIME|DATEAMPM|DTDATE|DTMONYY|MDYAMPM|NLDATM|[BE]8601D[NT])[\d.]*",
}
# Stata counts these from 1960: how many a year has.
_PERIODS = {"w": 52, "m": 12, "q": 4, "h": 2}


def converted(data: bytes, kind: str, most_cells: int, encoding: str | None) -> bytes:
    def read(**options: Any) -> Any:
        reader = getattr(pyreadstat, f"read_{kind}")
        return reader(io.BytesIO(data), output_format="dict", encoding=encoding, **options)

    if kind == "xport" and (len(data) % 80 or data.count(b"HEADER RECORD*******MEMB") > 1):
        return b"-"
    _, about = read(metadataonly=True)
    most_rows = most_cells // max(about.number_columns, 1)
    if (about.number_rows or 0) > most_rows:
        return b"large"
    forms = {name: form or "" for name, form in about.original_variable_types.items()}
    family, limit = kind if kind in _DAYS else "sas", 0 if about.number_rows else most_rows + 1
    columns, about = read(
        row_limit=limit,
        extra_date_formats=[f for f in set(forms.values()) if re.fullmatch(_DAYS[family], f)],
        extra_datetime_formats=[
            f for f in set(forms.values()) if re.fullmatch(_MOMENTS[family], f)
        ],
    )
    timed = [name for name, values in columns.items() if any(isinstance(v, time) for v in values)]
    if timed and kind != "dta":  # The library starts again at 24 hours, and a duration doesn't.
        seconds, _ = read(row_limit=limit, usecols=timed, disable_datetime_conversion=True)
        columns |= {name: _each(_duration, seconds[name]) for name in timed}
    for name, form in forms.items():
        if period := re.match(r"%-?t([wmqh])", form):
            columns[name] = _each(partial(_first_day, _PERIODS[period[1]]), columns[name])
    table = pa.table({n: _column(v, about.readstat_variable_types[n]) for n, v in columns.items()})
    if len(table) > most_rows:
        return b"large"
    labels = {
        at: {_code(code): str(label).strip() for code, label in found.items()}
        for at, name in enumerate(columns)
        if (found := about.variable_value_labels.get(name))
    }
    table, sink = (
        table.replace_schema_metadata({"labels": json.dumps(labels)}),
        pa.BufferOutputStream(),
    )
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return bytes(sink.getvalue())


def _each(change: Callable[[float], object], values: Any) -> list[object]:
    return [None if value is None or math.isnan(value) else change(value) for value in values]


def _duration(seconds: float) -> str:
    hours, rest = divmod(timedelta(seconds=abs(seconds)), timedelta(hours=1))
    return f"{'-' * (seconds < 0)}{hours:02}{str(rest)[1:]}"


def _first_day(in_year: int, count: float) -> date:
    years, period = divmod(int(count), in_year)
    if in_year == _PERIODS["w"]:
        return date(1960 + years, 1, 1) + timedelta(weeks=period)
    return date(1960 + years, 1 + period * 12 // in_year, 1)


def _column(values: Any, stored: str) -> pa.Array:
    column = pa.array(values, from_pandas=True)
    if pa.types.is_floating(column.type):
        with contextlib.suppress(pa.ArrowInvalid):  # Most of them store every number as a float.
            if not any(abs(value or 0) > 2**53 for value in column.to_pylist()):
                return column.cast(pa.int64())
        return column.cast(pa.float32()) if stored == "float" else column
    if pa.types.is_time(column.type):
        return pa.array([value and value.isoformat() for value in column.to_pylist()], pa.string())
    return column


def _code(code: object) -> str:
    return str(int(code) if isinstance(code, float) and code.is_integer() else code).strip()


if __name__ == "__main__":
    if sys.platform == "linux":
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # A core dump would hold her rows.
    try:
        answer = converted(
            sys.stdin.buffer.read(), sys.argv[1], int(sys.argv[2]), sys.argv[3] or None
        )
    except (UnicodeError, pyreadstat.ReadstatError) as error:
        answer = b"encoding" if isinstance(error, UnicodeError) or "encod" in str(error) else b"-"
    sys.stdout.buffer.write(answer)
