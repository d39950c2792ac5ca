"""Draws panels as one SVG, with no style sheet, script or link. Text has the page's colour."""

import html
import math
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from privacyguard.client.display.plots import Mark, Panel
from privacyguard.client.display.text import clipped

START = '<svg xmlns="http://www.w3.org/2000/svg" class="plot" '
_WIDTH, _LETTER, _LINE, _ROW, _HEIGHT = 440, 7.4, 18, 26, 190
# These can be told apart without telling red from green, on a light page or a dark one.
_COLOURS = ("#1b9e8f", "#d97706", "#3b82d6", "#c8609f", "#8a8f98")
_DASHES = ("none", "7 4", "2 3", "9 3 2 3")
_EPOCH, _DAY = datetime(1970, 1, 1, tzinfo=UTC), 86400


class _Axis(NamedTuple):
    place: Callable[[float], float]
    ticks: list[tuple[float, str]]


def draw(panels: Sequence[Panel]) -> str:
    parts, top = list[str](), 0.0
    for panel in panels:
        parts.append(_text(0, top + 16, clipped(panel.title, 52), "start", ' font-weight="600"'))
        top = (_rows if panel.kind in ("bars", "forest") else _lines)(parts, panel, top + 30) + 16
    label = html.escape("; ".join(clipped(panel.title, 100) for panel in panels))
    return (
        f'{START}viewBox="0 0 {_WIDTH} {top:.0f}" width="{_WIDTH}" role="img" aria-label="{label}" '
        f'font-family="sans-serif" font-size="13" fill="currentColor">{"".join(parts)}</svg>'
    )


def _rows(parts: list[str], panel: Panel, top: float) -> float:
    labels = [clipped(mark.label, 20) for mark in panel.marks]
    figures = [
        _figure(math.exp(m.value) if panel.scale == "ratios" else m.value) for m in panel.marks
    ]
    left, right = _room(labels) + 12, _WIDTH - _room(figures) - 20
    ends = [0, *(end for mark in panel.marks for end in mark[1:4])]
    x, bottom = _axis(ends, max(left, 24), right, panel.scale), top + _ROW * len(labels)
    below = _across(parts, x, top, bottom, panel.across)
    parts.append(_rule(x.place(0), top, x.place(0), bottom, 0.6))
    for row, mark in enumerate(panel.marks):
        y, at, zero = top + _ROW * (row + 0.5), x.place(mark.value), x.place(0)
        parts += [
            _text(left - 8, y + 4, labels[row], "end"),
            _text(_WIDTH, y + 4, figures[row], "end"),
        ]
        if panel.kind == "bars":
            parts.append(
                f'<rect x="{min(at, zero):.1f}" y="{y - 8:.1f}" width="{abs(at - zero):.1f}" '
                f'height="16" rx="2" fill="{_COLOURS[0]}"/>'
            )
        if mark.low != mark.high:
            parts.append(
                _whisker(
                    f"M{x.place(mark.low):.1f} {y - 4:.1f}v8m0-4H{x.place(mark.high):.1f}m0-4v8"
                )
            )
        if panel.kind == "forest":
            parts.append(_dot(at, y, _COLOURS[0], 4.5))
    return below


def _lines(parts: list[str], panel: Panel, top: float) -> float:
    steps, bottom = panel.kind == "steps", top + _HEIGHT
    y = _axis(
        [0, *[1] * steps, *(end for m in panel.marks for end in m[1:4])], bottom, top, "plain"
    )
    left = max(_room([text for _, text in y.ticks]) + 12, 40)
    x = _axis([*[0] * steps, *(mark.at for mark in panel.marks)], left, _WIDTH - 40, panel.scale)
    for at, text in y.ticks:
        parts += [_rule(left, at, _WIDTH - 40, at, 0.15), _text(left - 8, at + 4, text, "end")]
    below = _across(parts, x, top, bottom, panel.across)
    series: dict[str, list[Mark]] = {}
    for mark in panel.marks:
        series.setdefault(mark.label, []).append(mark)
    for number, (label, marks) in enumerate(series.items()):
        marks.sort(key=lambda mark: mark.at)
        colour, dashes = _COLOURS[number % len(_COLOURS)], _DASHES[number // len(_COLOURS)]
        stroke = f'fill="none" stroke="{colour}" stroke-width="2" stroke-dasharray="{dashes}"'
        points = [(x.place(mark.at), y.place(mark.value)) for mark in marks]
        if steps:
            path = f"M{x.place(0):.1f} {y.place(1):.1f}" + "".join(
                f"H{a:.1f}V{b:.1f}" for a, b in points
            )
        else:
            path = "M" + "L".join(f"{a:.1f} {b:.1f}" for a, b in points)
            parts += (_dot(a, b, colour, 2.5) for a, b in points)
        parts.append(f'<path d="{path}" {stroke}/>')
        parts += (
            _whisker(
                f"M{x.place(m.at) - 3:.1f} {y.place(m.low):.1f}h6m-3 0V{y.place(m.high):.1f}m-3 0h6"
            )
            for m in marks
            if m.low != m.high
        )
        if label:
            start = left + number % 2 * (_WIDTH - left) / 2
            below += _LINE * (1 - number % 2)
            parts.append(f'<path d="M{start:.1f} {below - 4:.1f}h22" {stroke}/>')
            parts.append(_text(start + 28, below, clipped(label, 22), "start"))
    return below


def _across(parts: list[str], x: _Axis, top: float, bottom: float, name: str) -> float:
    """Draws the horizontal axis, and returns where it ends."""
    free = -math.inf
    for at, text in x.ticks:
        parts.append(_rule(at, top, at, bottom + 4, 0.15))
        if at - _room([text]) / 2 > free:
            parts.append(_text(at, bottom + _LINE, text, "middle"))
            free = at + _room([text]) / 2 + 4
    first, last = x.place(-math.inf), x.place(math.inf)
    parts.append(_rule(first, bottom, last, bottom, 0.6))
    below = bottom + 2 * _LINE
    parts.append(_text((first + last) / 2, below, clipped(name, 36), "middle", ' opacity=".75"'))
    return below


def _axis(values: Sequence[float], start: float, end: float, scale: str) -> _Axis:
    low, high = min(values), max(values)
    if high - low <= max(abs(low), abs(high), 1e-80) * 1e-12:
        high = low + max(abs(low) * 1e-6, 1)
    if scale == "plain":
        step = _step(high - low)
        first, last = math.floor(low / step + 1e-9), math.ceil(high / step - 1e-9)
        ticks = [(n * step, _figure(n * step, 10)) for n in range(first, last + 1)]
        low, high = first * step, last * step
    elif scale == "ratios":
        low, high = low - (high - low) / 20, high + (high - low) / 20
        ticks = [(math.log(ratio), _figure(ratio)) for ratio in _ratios(low, high)]
    else:
        ticks = list(_dates(low, high))

    def place(value: float) -> float:
        return start + (end - start) * min(max((value - low) / (high - low), 0), 1)

    return _Axis(place, [(place(value), text) for value, text in ticks])


def _step(span: float) -> float:
    power = 10.0 ** math.floor(math.log10(span / 5))
    return next(power * times for times in (1, 2, 5, 10) if span / (power * times) <= 5.001)


def _ratios(low: float, high: float) -> list[float]:
    if high - low < 1.5:
        step = _step(math.exp(high) - math.exp(low))
        found = [1 + n * step for n in range(-6, 7)]
    else:
        base = 2.0 if high - low < 4 else 10.0 ** math.ceil((high - low) / 11)
        found = [base**n for n in range(-6, 7)]
    return [ratio for ratio in found if ratio > 0 and low <= math.log(ratio) <= high]


def _dates(low: float, high: float) -> Iterator[tuple[float, str]]:
    first, last = (_EPOCH + timedelta(seconds=each) for each in (low, high))
    months = range(12 * first.year + first.month - 1, 12 * last.year + last.month)
    if len(months) < 4:
        step = _DAY * math.ceil((high - low) / _DAY / 3) if high - low >= _DAY else (high - low) / 2
        for n in range(int((high - low) / step) + 1):
            time = first + timedelta(seconds=n * step)
            yield low + n * step, time.isoformat()[slice(10) if step >= _DAY else slice(11, 16)]
        return
    fitting = (size for size in (1, 2, 3, 6, 12) if len(months) <= 5 * size)
    every = next(fitting, 12 * math.ceil(len(months) / 60))
    for month in months:
        time = datetime(month // 12, month % 12 + 1, 1, tzinfo=UTC)
        if not month % every and time >= first:
            yield time.timestamp(), time.isoformat()[: 4 if every >= 12 else 7]


def _figure(value: float, digits: int = 3) -> str:
    return f"{value:,.0f}" if 10**digits <= abs(value) < 1e10 else f"{value + 0:,.{digits}g}"


def _room(texts: Sequence[str]) -> float:
    return _LETTER * max(map(len, texts), default=0)


def _text(x: float, y: float, text: str, anchor: str, more: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}"{more}>{html.escape(text)}</text>'


def _rule(x: float, y: float, to_x: float, to_y: float, opacity: float) -> str:
    path = f"M{x:.1f} {y:.1f}L{to_x:.1f} {to_y:.1f}"
    return f'<path d="{path}" stroke="currentColor" opacity="{opacity}"/>'


def _whisker(path: str) -> str:
    return f'<path class="error-bar" d="{path}" fill="none" stroke="currentColor"/>'


def _dot(x: float, y: float, colour: str, radius: float) -> str:
    return f'<circle cx="{x:.1f}" cy="{y:.1f}" r="{radius}" fill="{colour}"/>'
