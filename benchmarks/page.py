"""The parts of docs/performance.md that lie between markers. The prose around them stays."""

import re
from pathlib import Path

PAGE = Path(__file__).resolve().parents[1] / "docs" / "performance.md"


def _find(name):
    text = PAGE.read_text()
    if found := re.search(rf"(?s)<!-- {name} -->\n(.*?)<!-- /{name} -->", text):
        return text, found
    raise SystemExit(f"{PAGE} lacks the lines <!-- {name} --> and <!-- /{name} -->. Add them.")


def read(name):
    return _find(name)[1][1].strip()


def replace(name, content):
    text, found = _find(name)
    PAGE.write_text(f"{text[: found.start(1)]}\n{content}\n\n{text[found.end(1) :]}")


def write(name, report):
    content = report.text
    if report.plot:
        (PAGE.parent / "plots").mkdir(exist_ok=True)
        (PAGE.parent / "plots" / f"{name}.svg").write_text(report.plot.svg)
        content += f"\n\n![{report.plot.title}](plots/{name}.svg)"
    replace(name, content)
