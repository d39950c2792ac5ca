"""The templates. Each value is escaped, and none can reorder or hide what is shown."""

import functools
import json
import unicodedata
from datetime import date, datetime

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from privacyguard.trusted.protocol.units import count


@functools.cache
def templates() -> Environment:
    environment = Environment(
        loader=PackageLoader("privacyguard.console"),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=_visible,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"count": count, "cell": cell, "brief": brief, "number": "{:,}".format}
    return environment


def brief(identifier: str) -> str:
    return f"{identifier[:10]}…"


def cell(value: object) -> str:
    if isinstance(value, datetime):
        return f"{value:%Y-%m-%d %H:%M}"
    if isinstance(value, float):
        return f"{value:.10g}"
    if isinstance(value, list | tuple) and not any(isinstance(v, dict | list) for v in value):
        return ", ".join(map(cell, value))
    if value is None:
        return "—"
    return str(value) if isinstance(value, str | date) else json.dumps(value, ensure_ascii=False)


def _visible(value: object) -> object:
    if not isinstance(value, str) or isinstance(value, Markup) or value.isprintable():
        return value
    return "".join(
        ascii(c)[1:-1] if c not in "\r\n\t" and unicodedata.category(c) in ("Cc", "Cf", "Cs") else c
        for c in value
    )
