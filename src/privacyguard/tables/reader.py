"""The one way in for an owner's table, whatever its format."""

import contextlib
import dataclasses
import difflib
import os
import re
from collections.abc import Callable, Iterator, Mapping

import pyarrow as pa

from privacyguard.tables.cells.conventions import Conventions
from privacyguard.tables.cells.values import Converter, plain
from privacyguard.tables.draft import draft_schema, guess_types
from privacyguard.tables.formats.detection import TableSource, open_source
from privacyguard.tables.formats.header import unsure
from privacyguard.tables.options import ReadOptions
from privacyguard.tables.source import Piece, Source, name_key, show, tidy_name
from privacyguard.trusted import limits
from privacyguard.trusted.datasets.constraints import ARROW_TYPES, Violation, arrow_schema
from privacyguard.trusted.datasets.ids import first_repeat, numbers_of
from privacyguard.trusted.errors import InputError
from privacyguard.trusted.protocol.schema import Column, Schema
from privacyguard.trusted.protocol.units import count

__all__ = ["Reading", "TableSource", "open_table"]


class Reading:
    """A table under a schema. Its rows are read, and checked, each time they are asked for."""

    def __init__(
        self, source: Source, schema: Schema, options: ReadOptions, unique: str | None = None
    ) -> None:
        """No id may repeat in the column `unique`."""
        self._source, self._options, self._unique = source, options, unique
        self.schema = schema
        kept = dict(zip(_positions(source, schema), schema.fields, strict=True))
        self.dropped_columns = tuple(
            name or f"(unnamed column {position + 1})"
            for position, name in enumerate(source.names)
            if position not in kept and position not in source.margins
        )
        self._where = None
        if options.where is not None:
            from privacyguard.tables.where import Where  # DuckDB is slow to import

            self._where = Where(options.where)
        asked = _asked(source, kept, self._where.names if self._where else [], options)
        conventions = Conventions(
            source, {at: column.type for at, column in [*asked, *kept.items()]}, options
        )

        def converter(position: int, column: Column) -> Converter:
            return Converter(column, schema.missing_values, conventions, position)

        self._kept = [converter(position, column) for position, column in kept.items()]
        self._asked = [converter(position, column) for position, column in asked]
        self._positions = list(dict.fromkeys([*kept, *(position for position, _ in asked)]))
        self._asked_at = [self._positions.index(position) for position, _ in asked]
        if self._where:
            self._where.check({column.name: ARROW_TYPES[column.type] for _, column in asked})

    @property
    def notes(self) -> tuple[str, ...]:
        """What was read, guessed and left behind. Complete only after a whole pass."""
        found = (note for converter in self._kept for note in converter.notes())
        return (*self._source.notes.values(), *found)

    def batches(
        self, progress: Callable[[float], object] | None = None
    ) -> Iterator[pa.RecordBatch]:
        """The schema's columns. Raises InputError on reaching a row that doesn't fit.

        `progress` is called with the fraction done, from 0 to 1.
        """
        people, salt = [], os.urandom(32)
        for _, batch in self._batches(progress):
            people += [numbers_of(batch[self._unique], salt)] if self._unique else []
            yield batch
        if (row := first_repeat(people)) is None:
            return
        for piece, batch in self._batches(None):
            if row < len(batch):
                raise InputError(
                    f"In {self._source.label}, {self._source.place(piece, row)}, column "
                    f"`{self._unique}`: {show(batch[self._unique][row].as_py())} is an earlier "
                    "row's id too. This table has one row for each person, so keep one."
                )
            row -= len(batch)

    def _batches(
        self, progress: Callable[[float], object] | None
    ) -> Iterator[tuple[Piece, pa.RecordBatch]]:
        layout, read, kept, undecided = arrow_schema(self.schema), 0, 0, 0
        with _readable(self._source.label):
            for piece in self._source.pieces(self._positions):
                read += piece.rows
                if self._where and piece.rows:
                    columns = {
                        converter.column.name: self._fit(piece, at, converter)
                        for at, converter in zip(self._asked_at, self._asked, strict=True)
                    }
                    wanted = self._where.test(columns, piece.rows)
                    undecided += wanted.null_count
                    piece = piece._replace(columns=list(map(plain, piece.columns))).keep(wanted)
                if piece.rows:
                    kept += piece.rows
                    values = [self._fit(piece, at, one) for at, one in enumerate(self._kept)]
                    yield piece, pa.RecordBatch.from_arrays(values, schema=layout)
                if progress:
                    progress(piece.done)
        if not read:
            raise InputError(f"There are no rows in {self._source.label}. Give a table with data.")
        if not kept:
            raise InputError(
                f"--where is true for none of the {count(read, 'row')} in {self._source.label}. "
                "Check the condition."
            )
        if self._where:
            missing = f", {undecided:,} of them for a missing value" if undecided else ""
            self._source.notes["where"] = (
                f"--where left {read - kept:,} of {count(read, 'row')} behind{missing}."
            )
        if progress:
            progress(1.0)

    def under(self, schema: Schema) -> "Reading":
        with _readable(self._source.label):
            return Reading(self._source, schema, self._options)

    def table(self) -> pa.Table:
        return pa.Table.from_batches(self.batches(), arrow_schema(self.schema))

    def _fit(self, piece: Piece, at: int, converter: Converter) -> pa.Array:
        values = converter.fit(piece.columns[at], piece.exact_in(at))
        if not isinstance(values, Violation):
            return values
        cell = plain(piece.columns[at].slice(values.row, 1)).cast(pa.string())[0].as_py() or ""
        place = self._source.place(piece, values.row)
        where = f"In {self._source.label}, {place}, column `{converter.column.name}`:"
        remedy = "Shorten it, or leave the column out of the schema."
        limits.check_size(f"{where} the cell", len(cell.encode()), limits.CELL_BYTES, remedy)
        remedy = "Correct the value, or the schema."
        if converter.column.type in ("date", "datetime") and re.fullmatch(r"\d{5}([.,]\d+)?", cell):
            remedy = "If it is a spreadsheet's serial number, format the column as dates there."
        raise InputError(f"{where} {show(cell.strip())} {values.reason}. {remedy}")


def open_table(
    source: TableSource,
    schema: Schema | None = None,
    options: ReadOptions | None = None,
    *,
    lenient: bool = False,
    unique: str | None = None,
    columns: Mapping[str, str] | None = None,
) -> Reading:
    """Opens a file, or a table in memory. Without a schema, drafts one.

    If `lenient`, a column of numbers or dates with a few words in it is drafted as text.
    `columns` says, for names of the schema, which of the source's columns fills each.
    """
    options = options or ReadOptions()
    with _readable(source):
        found = open_source(source, schema and _as_hers(schema, columns or {}), options)
        found = _renamed(found, columns) if columns else found
        if schema is None:
            schema = draft_schema(found, options, lenient=lenient)
            # A word above a column of another type shows that the first row is set apart.
            if found.doubtful_header and set(schema.columns.values()) == {"string"}:
                raise unsure(found.label, "there is nothing but text below it")
        return Reading(found, schema, options, unique)


def _as_hers(schema: Schema, columns: Mapping[str, str]) -> Schema:
    """With her names, by which her header is found."""
    for theirs in columns.keys() - schema.columns.keys():
        raise InputError(
            f"The schema has no column {show(theirs)}. Write --column as THEIRS=MINE, with one of "
            f"{', '.join(f'`{name}`' for name in list(schema.columns)[:20])} first."
        )
    fields = [dict(c) | {"name": tidy_name(columns.get(c.name, c.name))} for c in schema.fields]
    keys = {"fields": fields, "missingValues": schema.missing_values}
    return Schema.parse(keys, "With --column, the schema") if columns else schema


def _renamed(source: Source, columns: Mapping[str, str]) -> Source:
    filled = set(map(name_key, columns))
    names = [f"{name} (yours)" if name_key(name) in filled else name for name in source.names]
    for theirs, mine in columns.items():
        same = [at for at, name in enumerate(source.names) if name == tidy_name(mine)]
        like = [at for at, name in enumerate(source.names) if name_key(name) == name_key(mine)]
        if not like:
            raise InputError(f"There is no column {show(mine)} in {source.label}. Check --column.")
        names[_only(source, mine, same or like)] = theirs
    said = ", ".join(f"{show(mine)} fills `{theirs}`" for theirs, mine in columns.items())
    source.notes["columns"] = f"{said}."
    return dataclasses.replace(source, names=tuple(names))


def _positions(source: Source, schema: Schema) -> list[int]:
    """Where the source has each of the schema's columns."""
    taken = set(map(tidy_name, schema.columns))
    exact: dict[str, list[int]] = {}
    loose: dict[str, list[int]] = {}
    for position, name in enumerate(source.names):
        table, key = (exact, name) if name in taken else (loose, name_key(name))
        table.setdefault(key, []).append(position)
    positions, absent = [], []
    for name in schema.columns:
        if found := exact.pop(tidy_name(name), None) or loose.pop(name_key(name), None):
            positions.append(_only(source, name, found))
        else:
            absent.append(name)
    if absent:
        nearest = difflib.get_close_matches(name_key(absent[0]), loose, n=1)
        remedy = "Add what it lacks."
        if nearest:
            remedy = f"Should {show(source.names[loose[nearest[0]][0]])} be renamed?"
        if "header" in source.notes:
            remedy += f" {source.notes['header']} If that is wrong, give --header-row."
        listed = ", ".join(f"`{name}`" for name in absent[:10]) + ", …" * (len(absent) > 10)
        raise InputError(f"The schema has {listed}, and {source.label} does not. {remedy}")
    return positions


def _only(source: Source, name: str, found: list[int]) -> int:
    if len(found) > 1:
        raise InputError(f"In {source.label}, several columns are named `{name}`. Keep one.")
    if found[0] in source.unusable:
        raise InputError(
            f"In {source.label}, column `{name}` holds {source.unusable[found[0]]}, which no "
            "schema can describe. Convert it to text or numbers, or leave it out."
        )
    return found[0]


def _asked(
    source: Source, kept: dict[int, Column], names: list[str], options: ReadOptions
) -> list[tuple[int, Column]]:
    """The columns that --where names. They have no constraints, as it may be there to meet them."""
    found = {}
    for name in names:
        same = [at for at, other in enumerate(source.names) if other == tidy_name(name)]
        like = [at for at, other in enumerate(source.names) if name_key(other) == name_key(name)]
        if name and (same or like):
            found[name] = _only(source, name, same or like)
    if len({name.lower() for name in found}) < len(set(found.values())):
        raise InputError("--where can't tell names apart by their case alone. Rename a column.")
    behind = sorted(set(found.values()).difference(kept))
    kinds = guess_types(source, behind, options, lenient=True)
    kinds |= {at: column.type for at, column in kept.items()}
    return [
        (at, Column.parse({"name": name, "type": kinds[at]}, "A column in --where"))
        for name, at in found.items()
    ]


@contextlib.contextmanager
def _readable(label: object) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Can't read {label}: {error.strerror}. Check the path.") from None
