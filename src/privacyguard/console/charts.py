"""What the bar charts show."""

from collections import Counter
from collections.abc import Sequence
from datetime import timedelta
from typing import Any, NamedTuple

from privacyguard.client.views import Use
from privacyguard.console.rendering import cell

_MOST_BARS = 30


class Bar(NamedTuple):
    label: str
    value: Any
    percent: float  # of the longest


def bars(values: Sequence[tuple[str, Any]]) -> list[Bar]:
    longest = max((value for _, value in values), default=0)
    return [Bar(k, v, round(100 * (v / longest), 1) if longest else 0) for k, v in values]


def earnings(uses: Sequence[Use]) -> list[Bar]:
    """By day, or by month once the uses span more than one. Quiet days show as gaps."""
    days = [use.time.date() for use in uses if use.earned]
    if not days:
        return []
    span = max((days[-1] - days[0]).days, 13)
    spelling = "%-d %b" if span < _MOST_BARS else "%b %Y"
    calendar = (days[-1] - timedelta(ago) for ago in range(min(span, 700), -1, -1))
    totals: Counter[str] = Counter()
    for use in uses:
        totals[use.time.strftime(spelling)] += use.earned
    return bars([(k, totals[k]) for k in dict.fromkeys(d.strftime(spelling) for d in calendar)])


def of_groups(result: object, params: dict[str, Any]) -> dict[str, list[Bar]]:
    """A chart for each of a grouped result's first metrics that bars can show."""
    groups = result.get("groups") if isinstance(result, dict) else None
    by, metrics = params.get("group_by"), params.get("metrics")
    if not (isinstance(groups, list) and isinstance(by, list) and isinstance(metrics, list)):
        return {}
    if not 1 < len(groups) <= _MOST_BARS or not all(isinstance(group, dict) for group in groups):
        return {}
    labels = [cell([group.get(name) for name in by]) for group in groups]
    charts = {}
    for metric in metrics[:4]:
        values: list[Any] = [group.get(metric) for group in groups]
        if all(type(value) in (int, float) and 0 <= value < 1e300 for value in values):
            charts[str(metric)] = bars(list(zip(labels, values, strict=True)))
    return charts
