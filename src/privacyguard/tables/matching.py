"""Which of a table's columns fills each of the schema's."""

import difflib
import shlex
from collections.abc import Mapping

from privacyguard.tables.source import Source, name_key, show, tidy_name
from privacyguard.trusted.errors import InputError
from privacyguard.trusted.protocol.encoding import printable
from privacyguard.trusted.protocol.schema import Schema


def as_hers(schema: Schema, columns: Mapping[str, str]) -> Schema:
    """With her names, by which her header is found."""
    for theirs in columns.keys() - schema.columns.keys():
        raise InputError(
            f"The schema has no column {show(theirs)}. Write --column as THEIRS=MINE, with one of "
            f"{', '.join(f'`{name}`' for name in list(schema.columns)[:20])} first."
        )
    fields = [dict(c) | {"name": tidy_name(columns.get(c.name, c.name))} for c in schema.fields]
    keys = {"fields": fields, "missingValues": schema.missing_values}
    return Schema.parse(keys, "With --column, the schema") if columns else schema


def positions(source: Source, schema: Schema, columns: Mapping[str, str]) -> list[int]:
    """Where the source has each of the schema's columns."""
    wanted = [tidy_name(columns.get(name, name)) for name in schema.columns]
    taken = set(wanted)
    exact: dict[str, list[int]] = {}
    loose: dict[str, list[int]] = {}
    for position, name in enumerate(source.names):
        table, key = (exact, name) if name in taken else (loose, name_key(name))
        table.setdefault(key, []).append(position)
    found, absent = {}, []
    for theirs, mine in zip(schema.columns, wanted, strict=True):
        if places := exact.pop(mine, None) or loose.pop(name_key(mine), None):
            found[only(source, mine, places)] = theirs
        elif theirs in columns:
            raise InputError(f"There is no column {show(mine)} in {source.label}. Check --column.")
        else:
            absent.append(theirs)
    if absent:
        raise _lacking(
            source, absent, [n for at, n in enumerate(source.names) if n and at not in found]
        )
    for later, first in source.repeats.items():
        if first in found and later not in found and found[first] not in columns:
            names = (source.names[first], source.names[later])
            raise InputError(
                f"In {source.label}, several columns are named `{names[0]}`. Say which is meant: "
                f"{' or '.join(_flag(found[first], name) for name in names)}."
            )
    if said := [
        f"{show(mine)} fills `{theirs}`" for theirs, mine in columns.items() if mine != theirs
    ]:
        source.notes["columns"] = f"{', '.join(said[:20])}{', …' * (len(said) > 20)}."
    return list(found)


def likely(name: str, spare: list[str]) -> list[str]:
    """The best first."""
    key, scores = name_key(name).replace(" ", ""), {}
    for other in spare:
        own = name_key(other[:200]).replace(" ", "")
        within = min(len(key), len(own)) > 2 and (key in own or own in key)
        scores[other] = difflib.SequenceMatcher(None, key, own).ratio() + 0.4 * within
    return sorted((other for other in spare if scores[other] >= 0.6), key=lambda o: -scores[o])


def _lacking(source: Source, absent: list[str], spare: list[str]) -> InputError:
    listed = ", ".join(f"`{name}`" for name in absent[:10]) + ", …" * (len(absent) > 10)
    guesses = [_flag(name, near[0]) for name in absent[:10] if (near := likely(name, spare[:2000]))]
    if guesses:
        remedy = f"If these mean the same, add {' '.join(guesses)}."
    elif spare:
        remedy = (
            f"If one of {', '.join(map(show, spare[:10]))}{', …' * (len(spare) > 10)} means the "
            "same, say so with --column THEIRS=MINE."
        )
    else:
        remedy = "Add what it lacks."
    if "header" in source.notes:
        remedy += f" {source.notes['header']} If that is wrong, give --header-row."
    return InputError(f"The schema has {listed}, and {source.label} does not. {remedy}")


def _flag(theirs: str, mine: str) -> str:
    return "--column " + printable(shlex.quote(f"{theirs}={mine[:200]}"))


def only(source: Source, name: str, found: list[int]) -> int:
    if len(found) > 1:
        raise InputError(f"In {source.label}, several columns are named `{name}`. Keep one.")
    if found[0] in source.unusable:
        raise InputError(
            f"In {source.label}, column `{name}` holds {source.unusable[found[0]]}, which no "
            "schema can describe. Convert it to text or numbers, or leave it out."
        )
    return found[0]
