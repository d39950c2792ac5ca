import json
from collections import Counter
from typing import Any

import pyarrow as pa

MOST_BINS = 500  # so that no data can push the result past `max_output`


def partial(table: pa.Table, params: dict[str, Any]) -> bytes:
    values = table[params["column"]].drop_null().to_pylist()
    counts = Counter(int(value // params["width"]) for value in values if abs(value) < 1e15)
    return json.dumps(list(counts.items())).encode()


def combine(partials: list[bytes], params: dict[str, Any]) -> dict[str, Any]:
    counts: Counter[int] = Counter()
    for part in partials:
        counts.update(dict(json.loads(part)))
    bins = [
        {"from": number * params["width"], "count": count}
        for number, count in sorted(counts.items())
        if count >= params["min_group"]
    ]
    return {"result.json": {"bins": bins[:MOST_BINS]}}
