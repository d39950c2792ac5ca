"""The quick way through JSON Lines, for a file in which each key keeps one type.

Arrow parses, but never guesses: it is told each key's type, and a block that shows another key is
looked at the slow way first. Wherever the result could differ from the slow way's, this gives up.
"""

import functools
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from privacyguard.tables.formats import json_records
from privacyguard.tables.formats.json_records import MOST_ITEMS, Block, Keys, Number
from privacyguard.tables.formats.text_file import TextFile
from privacyguard.tables.source import Piece, Source, name_key, tidy_name
from privacyguard.trusted.protocol.schema import Schema

T = TypeVar("T")
_EXACT = 1e15  # From here on a number is an identifier, and a float would round it.
_MOST_KEYS = 300


class _IrregularError(Exception):
    pass


def open_uniform(file: TextFile, schema: Schema | None) -> Source | None:
    survey = _Survey(file)
    try:
        survey.run()
    except (_IrregularError, ValueError, pa.ArrowException):
        return None
    usable, wanted = survey.keys.columns(), schema.columns if schema else {}
    texts = {name_key(name) for name, kind in wanted.items() if kind not in ("number", "integer")}
    if not usable or any(name_key(key) in texts for key in survey.whole):  # 1.50 has to stay so
        return None
    keys, tree = list(usable), survey.tree
    types = {
        key: pa.int64() if survey.whole.get(key) else kind for key, kind in survey.types.items()
    }

    def pieces(positions: list[int]) -> Iterator[Piece]:
        names = [keys[position] for position in positions]
        tops = (top for top in tree if any(f"{name}.".startswith(f"{top}.") for name in names))
        layout = pa.schema(_type({top: tree[top] for top in tops}))

        def read(block: Block) -> Piece:
            found = _parsed(block, layout, "ignore")
            columns = dict(_flat(found))
            cells = [columns.get(name, pa.nulls(len(found))) for name in names]
            kinds = (types.get(name, pa.string()) for name in names)
            return Piece(list(map(pa.Array.cast, cells, kinds)), _numbering(block), block.done)

        return _two_at_once(read, (b for b in json_records.blocks(file) if not b.data.isspace()))

    return Source(
        label=str(file.path),
        unit="line",
        names=tuple(map(tidy_name, keys)),
        pieces=pieces,
        notes={"form": f"Read as JSON Lines {file.form}."} | file.notes,
        types={at: types[key] for at, key in enumerate(keys) if key in types},
        unusable={at: "lists" for at, key in enumerate(keys) if not usable[key]},
        quoted=frozenset(range(len(keys))),
    )


class _Survey:
    def __init__(self, file: TextFile) -> None:
        self._file, self.keys = file, Keys(str(file.path))
        self.tree: dict[str, Any] = {}
        self.types: dict[str, pa.DataType] = {}  # of the keys that don't hold text
        self.whole: dict[str, bool] = {}  # of those that hold floats
        self._layout = pa.schema([])

    def run(self) -> None:
        blocks = (block for block in json_records.blocks(self._file) if not block.data.isspace())
        for block, found in _two_at_once(self._tried, blocks):
            if found is None and (found := self._tried(block)[1]) is None:
                self._learn(block)
                found = _parsed(block, self._layout, "error")
            if len(found) != _records_in(block.data):  # Arrow doesn't mind where lines end.
                raise _IrregularError
            names = [self._see(name, cells) for name, cells in _flat(found)]
            if len(set(names)) < len(names) or len(self.keys.filled) > _MOST_KEYS:
                raise _IrregularError

    def _tried(self, block: Block) -> tuple[Block, pa.Table | None]:
        try:
            return block, _parsed(block, self._layout, "error") if self._layout else None
        except pa.ArrowInvalid:
            return block, None

    def _learn(self, block: Block) -> None:
        for record in json_records.lines(str(self._file.path), block):
            self.keys.see(cells := json_records.flatten(record.value))
            for key, value in cells.items():
                if type(value) is Number and not value.removesuffix(".0").lstrip("-").isdigit():
                    self.whole[key] = False
            self.tree = _grown(self.tree, record.value)
            if len(self.keys.filled) > _MOST_KEYS:
                raise _IrregularError
        self._layout = pa.schema(_type(self.tree))

    def _see(self, name: str, cells: pa.Array) -> str:
        if pa.types.is_list(cells.type):
            longest = pc.max(pc.list_value_length(cells)).as_py()
            self.keys.see(
                {name: None if longest is None else [None] * min(longest, MOST_ITEMS + 1)}
            )
            return name
        self.keys.see({name: cells.null_count < len(cells) or None})
        if cells.type == pa.string():
            cells.validate(full=True)
        elif cells.type != pa.null():
            self.types[name] = cells.type
        if cells.type in (pa.int64(), pa.float64()):
            size = pc.abs(cells.cast(pa.float64(), safe=False))
            if pc.less(size, _EXACT).false_count:
                raise _IrregularError
            if cells.type == pa.float64():
                whole = not pc.equal(size, pc.floor(size)).false_count
                self.whole[name] = self.whole.get(name, True) and whole
        return name


def _records_in(data: bytes) -> int:
    codes = np.frombuffer(data, np.uint8)
    ends = np.flatnonzero(codes == ord("\n"))
    if data.endswith(b"\n") and b"\r" not in data and (codes[ends - 1] == ord("}")).all():
        return len(ends)
    return sum(not line.isspace() for line in data.splitlines(keepends=True))


def _grown(node: Any, value: object) -> Any:
    """A node is a type, or None, or a dict of nodes, or a list of one."""
    if value is None:
        return node
    if isinstance(value, dict) and isinstance(node, dict | None):
        node = node or {}
        for key, inner in value.items():
            node[key] = _grown(node.get(key), inner)
        if len(node) > _MOST_KEYS:
            raise _IrregularError
        return node
    if isinstance(value, list) and isinstance(node, list | None):
        return [functools.reduce(_grown, value, node[0] if node else None)]
    kind = type(value)
    if isinstance(value, Number):
        kind = int if value.lstrip("-").isdigit() else float
    if node is None or node is kind:
        return kind
    if node in (int, float) and kind in (int, float):
        return float
    raise _IrregularError


def _type(node: Any) -> pa.DataType:
    if isinstance(node, dict):
        return pa.struct([(key, _type(inner)) for key, inner in node.items()])
    if isinstance(node, list):
        return pa.list_(_type(node[0]))
    return {int: pa.int64(), float: pa.float64(), bool: pa.bool_(), str: pa.string()}.get(
        node, pa.null()
    )


def _parsed(block: Block, layout: pa.Schema, others: str) -> pa.Table:
    if block.data.lstrip().startswith(b"null") or b"\nnull" in block.data:
        raise _IrregularError  # Arrow takes it for a record, or crashes.
    return pyarrow.json.read_json(
        pa.BufferReader(block.data),
        pyarrow.json.ReadOptions(use_threads=False, block_size=len(block.data) + 1),
        pyarrow.json.ParseOptions(explicit_schema=layout, unexpected_field_behavior=others),
    )


def _flat(table: pa.Table) -> Iterator[tuple[str, pa.Array]]:
    def inside(name: str, cells: pa.Array) -> Iterator[tuple[str, pa.Array]]:
        if pa.types.is_struct(cells.type):
            for field, inner in zip(cells.type, cells.flatten(), strict=True):
                yield from inside(f"{name}.{field.name}", inner)
            return
        yield name, cells
        if pa.types.is_list(cells.type):
            lengths = pc.list_value_length(cells)
            for item in range(min(pc.max(lengths).as_py() or 0, MOST_ITEMS)):
                places = pc.if_else(
                    pc.greater(lengths, item), pc.add(cells.offsets[:-1], item), None
                )
                yield from inside(f"{name}.{item}", cells.values.take(places))

    for name, column in zip(table.column_names, table.columns, strict=True):
        yield from inside(
            name, column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
        )


def _numbering(block: Block) -> Callable[[int], int]:
    lines = functools.cache(
        lambda: [n for n, line in enumerate(block.data.splitlines(), block.line) if line.strip()]
    )
    return lambda row: lines()[row]


def _two_at_once(work: Callable[[Block], T], blocks: Iterator[Block]) -> Iterator[T]:
    with ThreadPoolExecutor(2) as pool:
        coming: deque[Future[T]] = deque()
        for block in blocks:
            coming.append(pool.submit(work, block))
            if len(coming) > 2:
                yield coming.popleft().result()
        while coming:
            yield coming.popleft().result()
