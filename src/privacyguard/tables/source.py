"""What every file format is brought to, before a schema is applied."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import pyarrow as pa


class Piece(NamedTuple):
    """Some consecutive rows."""

    columns: list[pa.Array]
    place: Callable[[int], str]
    """Where the user will find a row of this piece, such as "line 4"."""


@dataclass(frozen=True)
class Source:
    label: str
    names: tuple[str, ...]
    """Empty for a column that has no name, which stays behind."""
    types: tuple[pa.DataType, ...] | None
    """None for a format in which everything is text."""
    pieces: Callable[[list[int]], Iterator[Piece]]
    """Reads the columns at these positions, from the first row on, each time it is called."""
    notes: tuple[str, ...] = ()


def tidy_name(name: str) -> str:
    """Spreadsheets wrap long headings, and a schema's names are one line each."""
    return " ".join(line.strip() for line in name.replace("\t", " ").strip().splitlines())


def show(value: object) -> str:
    """A value for a message: short, and unable to steer a terminal."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:60] + "…")
