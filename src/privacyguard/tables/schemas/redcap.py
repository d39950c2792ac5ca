"""A REDCap data dictionary. It reads exports of codes and of labels alike, and gives the labels."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from privacyguard.tables.schemas.hints import Hints, Spelling
from privacyguard.tables.schemas.table_schema import of_table_schema
from privacyguard.trusted.errors import InputError
from privacyguard.trusted.protocol.encoding import printable
from privacyguard.trusted.protocol.schema import Schema

START = r'"?(Variable / Field Name|field_name)"?([,;\t])'
# In the order of its columns, which is the same from the website and from the API.
_KEYS = (
    *("name", "form", "section", "type", "label", "choices", "note", "validation"),
    *("minimum", "maximum", "identifier", "branching", "required"),
)
_TYPES = {"yesno": "boolean", "truefalse": "boolean", "calc": "number", "slider": "integer"}
_VALIDATIONS = {"integer": "integer", "number": "number", "date_": "date", "datetime_": "datetime"}


def of_redcap(text: str, separator: str, what: str) -> tuple[Schema, Hints]:
    try:
        _, *rows = csv.reader(io.StringIO(text, newline=""), delimiter=separator)
    except csv.Error:
        raise InputError(
            f"{what} is a REDCap dictionary that is damaged. Download it again."
        ) from None
    entries = [
        dict(zip(_KEYS, [*map(str.strip, row), *[""] * 13], strict=False))
        for row in rows
        if any(row)
    ]
    # The first is the record's id, which a policy may want as its `person`.
    private = [entry["name"] for entry in entries[1:] if entry["identifier"].lower() == "y"]
    kept = [
        e for e in entries if e["name"] not in private and e["type"] not in ("descriptive", "file")
    ]
    columns = [column for entry in kept for column in _columns(entry)]
    schema, hints = of_table_schema({"fields": [field for field, _, _ in columns]}, what)
    notes = [
        f"Left out, since the dictionary marks them as identifiers: {_listed(private)}."
    ] * bool(private)
    if required := [entry["name"] for entry in kept if entry["required"].lower() == "y"]:
        notes.append(f"Not enforced, as REDCap has gaps there too: required {_listed(required)}.")
    return schema, replace(
        hints,
        spellings={field["name"]: Spelling(words) for field, words, _ in columns},
        headings={field["name"]: heading for field, _, heading in columns},
        notes=(*hints.notes, *notes),
    )


def _columns(entry: dict[str, str]) -> Iterator[tuple[dict[str, Any], dict[str, str], str]]:
    """Each field, what its cells stand for, and its heading in an export of labels."""
    name, kind, label = entry["name"], entry["type"], re.sub(r"<[^<>]*>", "", entry["label"])
    pairs = (choice.partition(",") for choice in entry["choices"].split("|"))
    choices = {
        code.strip(): re.sub(r"<[a-z/][^<>]*>", "", said).strip()
        for code, comma, said in pairs
        if comma
    }
    if kind == "checkbox":
        for code, said in choices.items():
            field = {
                "name": f"{name}___{re.sub('[^a-z0-9]', '_', code.lower())}",
                "type": "boolean",
            }
            yield field, {"Checked": "true", "Unchecked": "false"}, f"{label} (choice={said})"
    elif kind in ("radio", "dropdown") and choices:
        # Where a label is another's code, a cell could be either, so the codes stay.
        clash = any(said in choices and said != code for code, said in choices.items())
        words = {} if clash or len(set(choices.values()) - {""}) < len(choices) else choices
        listed = list(words.values() or choices)
        yield {"name": name, "type": "string", "constraints": {"enum": listed}}, words, label
    else:
        validated = (
            t for start, t in _VALIDATIONS.items() if entry["validation"].startswith(start)
        )
        kind = _TYPES.get(kind) or next(validated, "string")
        bounds = {key: entry[key] for key in ("minimum", "maximum") if entry[key]}
        # One such as "today" is put where it is noted, and not enforced.
        fixed = {
            k: v for k, v in bounds.items() if kind != "string" and re.fullmatch(r"[-\d.: ]+", v)
        }
        loose = {key: bounds[key] for key in bounds.keys() - fixed.keys()}
        yield {"name": name, "type": kind, "constraints": fixed} | loose, {}, label


def _listed(names: list[str]) -> str:
    return printable(", ".join(f"`{name}`" for name in names[:20])) + ", …" * (len(names) > 20)
