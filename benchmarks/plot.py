"""Lines on two logarithmic axes, as plain SVG."""

from html import escape
from itertools import cycle
from math import ceil, floor, log10

WIDTH, HEIGHT = 680, 300
LEFT, RIGHT, TOP, BOTTOM = 100, 470, 40, 250
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#555555")


class Plot:
    """`lines` has each line's values at `xs`, by its name."""

    def __init__(self, title, across, xs, lines):
        self.title, self._xs = title, xs
        powers = [log10(y) for ys in lines.values() for y in ys]
        self._low = floor(min(powers))
        self._high = max(ceil(max(powers)), self._low + 1)
        shapes = [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{HEIGHT}" '
            'font-family="sans-serif" font-size="12">',
            '<rect width="100%" height="100%" fill="white"/>',
            _text(LEFT, 22, title),
            _text((LEFT + RIGHT) / 2, BOTTOM + 38, across, "middle"),
            *(_text(self._x(x), BOTTOM + 18, f"{x:,}", "middle") for x in xs),
        ]
        for power in range(self._low, self._high + 1):
            y = self._y(10**power)
            shapes.append(f'<path d="M{LEFT} {y}H{RIGHT}" stroke="#dddddd"/>')
            shapes.append(_text(LEFT - 6, y + 4, f"{10**power:,}", "end"))
        for place, ((name, ys), colour) in enumerate(zip(lines.items(), cycle(COLOURS))):
            points = " ".join(f"{self._x(x)},{self._y(y)}" for x, y in zip(xs, ys, strict=True))
            level = TOP + 20 * place
            path = f"M{points}M{RIGHT + 15} {level}h20"
            shapes.append(f'<path d="{path}" fill="none" stroke="{colour}" stroke-width="2"/>')
            shapes.append(_text(RIGHT + 42, level + 4, name))
        self.svg = "\n".join([*shapes, "</svg>\n"])

    def _x(self, x):
        share = log10(x / self._xs[0]) / log10(self._xs[-1] / self._xs[0])
        return round(LEFT + share * (RIGHT - LEFT))

    def _y(self, y):
        return round(BOTTOM - (log10(y) - self._low) / (self._high - self._low) * (BOTTOM - TOP))


def _text(x, y, words, anchor="start"):
    return f'<text x="{x}" y="{y}" text-anchor="{anchor}">{escape(words)}</text>'
