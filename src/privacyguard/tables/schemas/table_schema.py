"""A Frictionless Table Schema, with all of its everyday keys."""

import difflib
import re
from contextlib import suppress
from datetime import datetime
from typing import Any

from privacyguard.tables.schemas.hints import Hints, Spelling
from privacyguard.trusted.errors import InputError
from privacyguard.trusted.protocol.encoding import printable
from privacyguard.trusted.protocol.schema import Schema

_AS_TEXT = (
    "any",
    "time",
    "yearmonth",
    "duration",
    "geopoint",
    "geojson",
    "object",
    "array",
    "list",
)
_PUBLISHED = ("required", "minimum", "maximum", "enum")
_CHECKED_HERE = ("unique", "pattern", "minLength", "maxLength")
_UNCHECKED = ("exclusiveMinimum", "exclusiveMaximum", "jsonSchema")
_KEYS = ("fields", "missingValues", "primaryKey", "name", "type", "format", "constraints")


def of_table_schema(keys: Any, what: str) -> tuple[Schema, Hints]:
    fields = keys.get("fields") if isinstance(keys, dict) else None
    if not (isinstance(fields, list | tuple) and all(isinstance(each, dict) for each in fields)):
        return Schema.parse(keys, what), Hints()  # which says what is wrong
    try:
        return _Reader(what).read(keys)
    except (TypeError, ValueError, AttributeError, LookupError, OverflowError):
        raise InputError(f"{what} has a key whose value is of the wrong kind. Check it.") from None


class _Reader:
    def __init__(self, what: str) -> None:
        self._what = what
        self._spellings: dict[str, Spelling] = {}
        self._keys: list[tuple[str, ...]] = []
        self._here: list[str] = []
        self._ignored: list[str] = []

    def read(self, keys: dict[str, Any]) -> tuple[Schema, Hints]:
        self._check_spelt(keys)
        primary = _names(keys.get("primaryKey", ()))
        published = {"fields": [self._field(each, primary) for each in keys["fields"]]}
        missing = (
            {"missingValues": _values(keys["missingValues"])} if "missingValues" in keys else {}
        )
        schema = Schema.parse(published | missing, self._what)
        for key, columns in [
            ("primaryKey", primary),
            *(("uniqueKeys", _names(k)) for k in keys.get("uniqueKeys", ())),
        ]:
            if columns and set(columns) <= schema.columns.keys():
                self._keys.append(columns)
                self._here.append(f"`{key}`")
            elif columns:
                self._ignored.append(f"`{key}`")
        self._ignored += ["`foreignKeys`"] * bool(keys.get("foreignKeys"))
        said = (
            ("checked on this machine, and not published", self._here),
            ("not enforced", self._ignored),
        )
        notes = (
            printable(f"Of the schema, this is {how}: {', '.join(found)}.")
            for how, found in said
            if found
        )
        return schema, Hints(self._spellings, {}, tuple(dict.fromkeys(self._keys)), tuple(notes))

    def _check_spelt(self, keys: dict[str, Any]) -> None:
        """Any other key describes. One that is nearly ours is more likely a slip."""
        for key in keys.keys() - {*_KEYS, "fieldsMatch", "rdfType"}:
            for near in difflib.get_close_matches(str(key)[:100], _KEYS, 1, 0.85):
                if near not in keys:
                    unknown = printable(str(key))
                    raise InputError(
                        f"{self._what} has an unknown key `{unknown}`. Did you mean `{near}`?"
                    )

    def _field(self, keys: dict[str, Any], primary: tuple[str, ...]) -> dict[str, Any]:
        self._check_spelt(keys)
        name, stated = keys.get("name"), keys.get("type", "string")
        name = (
            " ".join(name.split())
            if isinstance(name, str) and re.search(r"^\s|\s$|[\r\n\t]", name)
            else name
        )
        kind = "string" if stated in _AS_TEXT else "integer" if stated == "year" else stated
        rules, form = dict(keys.get("constraints") or {}), str(keys.get("format") or "default")
        here = {key: rules.pop(key) for key in _CHECKED_HERE if key in rules}
        ignored = [key for key in _UNCHECKED if rules.pop(key, None) is not None]
        ignored += [key for key in (*_PUBLISHED, *_CHECKED_HERE) if key in keys]  # out of place
        if stated in _AS_TEXT:
            ignored += [key for key in ("minimum", "maximum") if rules.pop(key, None) is not None]
            ignored += ["type"] * (stated != "any")
        is_dated = kind in ("date", "datetime") and "%" in form
        ignored += ["format"] * (not is_dated and form not in ("default", "any"))
        if kind != "string" or not _is_usable(here.get("pattern", "")):
            unusable = ("pattern",) if kind == "string" else _CHECKED_HERE[1:]
            ignored += [key for key in unusable if here.pop(key, None) is not None]
        spelling = Spelling(
            words={
                str(word): truth
                for truth in ("true", "false")
                for word in keys.get(f"{truth}Values", ())
            },
            missing=tuple(map(str, _values(keys.get("missingValues", ())))),
            date_format=form.removeprefix("fmt:") if is_dated else None,
            decimal=_decimal(keys),
            bare=keys.get("bareNumber", True) is not False or kind not in ("integer", "number"),
            pattern=here.get("pattern"),
            min_length=None if "minLength" not in here else min(int(here["minLength"]), 2**31 - 1),
            max_length=None if "maxLength" not in here else min(int(here["maxLength"]), 2**31 - 1),
        )
        if "categories" in keys:
            rules.setdefault("enum", _values(keys["categories"]))
        for key in rules.keys() & {"minimum", "maximum"}:
            rules[key] = _typed(rules[key], kind, spelling)
        if isinstance(rules.get("enum"), list):
            rules["enum"] = [
                _typed(each, kind, spelling) for each in rules["enum"] if each is not None
            ]
        self._spellings[str(name)] = spelling
        self._keys += [(str(name),)] * bool(here.get("unique"))
        self._here += [f"`{key}` of `{name}`" for key, value in here.items() if value is not False]
        self._ignored += [f"`{key}` of `{name}`" for key in ignored]
        required = {"required": True} if name in primary else {}
        return {"type": kind, "constraints": rules | required} | (
            {} if name is None else {"name": name}
        )


def _names(given: Any) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(map(str, given or ()))


def _values(given: Any) -> Any:
    """Each may come with a label."""
    if not isinstance(given, list | tuple):
        return given
    return [each["value"] if isinstance(each, dict) else each for each in given]


def _decimal(keys: dict[str, Any]) -> str | None:
    if keys.get("decimalChar") in (".", ","):
        return str(keys["decimalChar"])
    return {".": ",", ",": "."}.get(keys.get("groupChar", ""))


def _typed(value: object, kind: str, spelling: Spelling) -> object:
    """A bound or a listed value may be written as a cell would be."""
    with suppress(ValueError, re.error):
        if isinstance(value, str) and kind in ("integer", "number"):
            return int(value) if kind == "integer" else float(value)
        if isinstance(value, str) and spelling.date_format:
            moment = datetime.strptime(value, spelling.date_format)  # noqa: DTZ007
            return moment.date() if kind == "date" else moment
    return value


def _is_usable(pattern: object) -> bool:
    """By Arrow, whose matching can't be made slow."""
    if pattern == "":
        return True
    import pyarrow as pa
    import pyarrow.compute as pc

    try:
        pc.match_substring_regex(pa.array(["a"]), f"^(?:{pattern})$")
    except (pa.ArrowException, UnicodeError):
        return False
    return isinstance(pattern, str)
