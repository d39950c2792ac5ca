"""What an experiment hands back."""

from benchmarks.plot import Plot


class Report:
    def __init__(self, *paragraphs, plot: Plot | None = None):
        self.text, self.plot = "\n\n".join(paragraphs), plot


def table(headings, rows):
    def line(cells):
        return "| " + " | ".join(f"{c:,}" if isinstance(c, int) else c for c in cells) + " |"

    return "\n".join(map(line, [headings, ["---"] * len(headings), *rows]))


def target(wanted, found):
    return f"Target: {wanted}. Measured: {found}."
