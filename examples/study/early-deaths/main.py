from typing import Any

import pyarrow as pa
import pyarrow.compute as pc


def run(table: pa.Table, params: dict[str, Any]) -> dict[str, Any]:
    days = pc.days_between(table["admitted"], table["died"])
    people = table["person"].filter(pc.less_equal(days, 90)).unique()
    return {"result.json": {"early_deaths": round(len(people), -1)}}
