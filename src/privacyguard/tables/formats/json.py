"""JSON Lines, or one JSON document of records, as a source. Numbers keep all of their digits."""

import json
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from privacyguard.tables.formats.text_file import TextFile
from privacyguard.tables.source import Piece, Source, check_width, show, tidy_name
from privacyguard.trusted import limits
from privacyguard.trusted.errors import InputError

_PIECE_CELLS = 2**15
_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?')
_NO_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_SHAPE = 'Give one object for each row, as in [{"age": 31}, {"age": 40}], or one on each line'


class _Number(str):
    __slots__ = ()


class _Record(NamedTuple):
    number: int
    value: object
    done: float


def open_json(file: TextFile) -> Source:
    label = str(file.path)
    records: Callable[[], Iterable[_Record]]
    notes: dict[str, str] = {}
    if _has_lines(file):
        form, unit, records = "JSON Lines", "line", lambda: _lines(file)
    else:
        rows = _rows(label, _document(file), notes)
        form, unit = "JSON", "record"
        records = lambda: (_Record(n, row, n / len(rows)) for n, row in enumerate(rows, 1))  # noqa: E731

    def flat() -> Iterator[tuple[_Record, dict[str, Any]]]:
        for record in records():
            try:
                yield record, _flatten(record.value)
            except ValueError as error:
                raise _fault(label, f"{unit} {record.number}", error) from None

    # Any record may be the first with a key.
    kinds: dict[str, set[type]] = {}
    for _, cells in flat():
        for key, value in cells.items():
            kinds.setdefault(key, set()).add(type(value))
        check_width(label, len(kinds))
    parents = {key[: dot.start()] for key in kinds for dot in re.finditer(r"\.", key)}
    keys = [key for key in kinds if key not in parents or kinds[key] != {type(None)}]
    if not keys:
        raise InputError(f"{label} is empty. Check the file.")

    def pieces(positions: list[int]) -> Iterator[Piece]:
        wanted, rest = [keys[position] for position in positions], flat()
        while some := list(_some(rest, wanted)):
            numbers, dones, found = zip(*some, strict=True)
            columns = list(zip(*found, strict=True))
            try:
                text = [pa.array(map(_text, column), pa.string()) for column in columns]
            except UnicodeEncodeError:
                raise InputError(
                    f"In {label}, a string from {unit} {numbers[0]} on has half of a \\u pair, "
                    "which is no character. Correct it."
                ) from None
            exact = [pa.array([type(v) is _Number for v in column]) for column in columns]
            yield Piece(text, numbers.__getitem__, dones[-1], exact)

    return Source(
        label=label,
        unit=unit,
        names=tuple(map(tidy_name, keys)),
        pieces=pieces,
        notes={"form": f"Read as {form} {file.form}."} | file.notes | notes,
        unusable={at: "lists" for at, key in enumerate(keys) if list in kinds[key]},
    )


def _some(
    records: Iterator[tuple[_Record, dict[str, Any]]], keys: list[str]
) -> Iterator[tuple[int, float, list[Any]]]:
    """As many records as make a piece, by their cells and by their size."""
    room = limits.LINE_BYTES
    for record, cells in islice(records, max(_PIECE_CELLS // len(keys), 1)):
        values = [cells.get(key) for key in keys]
        yield record.number, record.done, values
        room -= sum([len(value) for value in values if type(value) is str])
        if room < 0:
            return


def _text(value: object) -> object:
    return str(value).lower() if isinstance(value, bool) else value


def _object(pairs: list[tuple[str, object]]) -> dict[str, object]:
    found = dict(pairs)
    if len(found) < len(pairs):
        key = Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise ValueError(f"has the key {show(key)} twice. Keep one")
    return found


_DECODER = json.JSONDecoder(
    object_pairs_hook=_object, parse_float=_Number, parse_int=_Number, parse_constant=_Number
)


def _flatten(value: object) -> dict[str, Any]:
    """Nested keys are joined with dots."""
    if not isinstance(value, dict):
        raise ValueError(f"is not a JSON object. {_SHAPE}")
    if dict not in map(type, value.values()):
        return value
    pairs: list[tuple[str, object]] = []
    for key, inner in value.items():
        if isinstance(inner, dict):
            pairs += [(f"{key}.{name}", v) for name, v in _flatten(inner).items()]
        else:
            pairs.append((key, inner))
    return _object(pairs)


def _brackets(data: bytes | bytearray) -> bytes:
    """Those outside strings, with every opening one as [ and every closing one as ]."""
    return _STRING.sub(b"", data).translate(bytes.maketrans(b"{}", b"[]"), _NO_BRACKETS)


def _check_nesting(what: str, data: bytes | bytearray) -> None:
    """Before parsing: Ethereum's libraries lift the recursion limit, so the parser would crash."""
    if data.count(b"[") + data.count(b"{") <= limits.JSON_NESTING:
        return
    opening = np.frombuffer(_brackets(data), np.uint8) == ord("[")
    depth = np.cumsum(opening.astype(np.int8) * 2 - 1, dtype=np.int32).max(initial=0)
    if depth > limits.JSON_NESTING:
        raise InputError(
            f"{what} is nested {depth:,} levels deep, and the limit is {limits.JSON_NESTING}. "
            "Flatten it.",
            code="too-large",
        )


def _fault(label: str, place: str, error: ValueError) -> InputError:
    if isinstance(error, json.JSONDecodeError):
        cause = f"{error.msg.removesuffix(' at')} at character {error.colno}"
        return InputError(
            f"In {label}, {place} is not valid JSON: {cause}. Correct it. JSON has no comments, "
            "code fences or trailing commas."
        )
    return InputError(f"In {label}, {place} {error}.")


def _has_lines(file: TextFile) -> bool:
    """Whether a whole object on the first line has more lines after it."""
    if not file.start.lstrip().startswith("{"):
        return False
    start = b""
    for data, _ in file.chunks():
        start = (start + data).lstrip()
        if found := re.match(rb"([^\r\n]*+)[\r\n]\s*+\S", start):
            brackets = _brackets(found[1])
            return brackets.count(b"[") == brackets.count(b"]")
        if len(start) > limits.LINE_BYTES:
            break
    return False


def _lines(file: TextFile) -> Iterator[_Record]:
    label, number, rest = str(file.path), 0, b""
    for data, done in chain(file.chunks(), [(None, 1.0)]):
        lines = (rest + (data or b"")).splitlines(keepends=True)
        rest = lines.pop() if lines and data is not None else b""
        for line in lines:
            number += 1
            if line.strip():
                _check_nesting(f"In {label}, line {number}", line)
                try:
                    yield _Record(number, _DECODER.decode(line.decode().rstrip()), done)
                except ValueError as error:
                    raise _fault(label, f"line {number}", error) from None
        what = f"In {file.path}, line {number + 1} so far"
        limits.check_size(what, len(rest), limits.LINE_BYTES, "Put one record on each line.")


def _document(file: TextFile) -> list[object]:
    """Its values: one, or several in a row as jq prints them."""
    remedy, data = "Save it as JSON Lines, one record on each line, which streams.", bytearray()
    limits.check_size(str(file.path), file.path.stat().st_size, limits.JSON_BYTES, remedy)
    for more, _ in file.chunks():
        data += more
        limits.check_size(f"Unpacked so far, {file.path}", len(data), limits.JSON_BYTES, remedy)
    _check_nesting(str(file.path), data)
    text, at, values = data.decode(), 0, []
    try:
        while found := re.compile(r"\S").search(text, at):
            value, at = _DECODER.raw_decode(text, found.start())
            values.append(value)
    except ValueError as error:
        place = f"line {error.lineno}" if isinstance(error, json.JSONDecodeError) else "a record"
        raise _fault(str(file.path), place, error) from None
    return values


def _rows(label: str, values: list[object], notes: dict[str, str]) -> list[Any]:
    if len(values) != 1:
        return values
    [document] = values
    if not isinstance(document, dict):
        return document if isinstance(document, list) else values
    inner = list(document.values())
    lists = [key for key, v in document.items() if isinstance(v, list) and dict in map(type, v)]
    if len(lists) == 1:
        notes["records"] = f"The records are those under {show(lists[0])}. The rest stays behind."
        return list(document[lists[0]])
    if lists or not inner:
        pass
    elif all(isinstance(v, list) and len(v) == len(inner[0]) for v in inner):
        return [dict(zip(document, row, strict=True)) for row in zip(*inner, strict=True)]
    elif all(isinstance(v, dict) for v in inner):
        # As pandas writes by default: each column by the rows' numbers.
        if all(v.keys() == inner[0].keys() for v in inner) and all(map(str.isdigit, inner[0])):
            return [{name: column[row] for name, column in document.items()} for row in inner[0]]
    elif not any(isinstance(v, list) for v in inner):
        return values
    raise InputError(f"Can't tell which part of {label} holds the rows. {_SHAPE}.")
