"""The flags of every command that reads a table."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

from typer import Option

from privacyguard.tables.options import ReadOptions
from privacyguard.trusted.errors import InputError

AS_FOUND = ReadOptions()

_FLAGS: dict[str, tuple[Any, str, str]] = {
    "where": (str, "SQL", 'Take only these rows, as in "age >= 18".'),
    "encoding": (str, "NAME", "The text's encoding, such as cp1252."),
    "separator": (str, "CHAR", "What is between cells, such as ';' or tab."),
    "decimal": (str, ".|,", "The decimal mark."),
    "date_order": (str, "dmy|mdy", "Whether the day or the month comes first."),
    "sheet": (str, "NAME", "The workbook's sheet, by name or by number from 1."),
    "header_row": (int, "N", "The line with the column names; 0 if there is none."),
    "column": (list[str], "THEIRS=MINE", "Which of your columns fills one of the schema's."),
}


def reads_table(command: Callable[..., None]) -> Callable[..., None]:
    """Puts a flag for each field in place of the command's `options`."""

    @functools.wraps(command)
    def with_flags(**given: Any) -> None:
        flags = {name: given.pop(name) for name in _FLAGS}
        options = ReadOptions(columns=_columns(flags.pop("column")), **flags)
        command(options=options, **given)

    signature, parameters = inspect.signature(command, eval_str=True), []
    for each in signature.parameters.values():
        if each.name != "options":
            parameters.append(each)
            continue
        for name, (kind, metavar, meaning) in _FLAGS.items():
            flag = Annotated[kind | None, Option(metavar=metavar, help=meaning)]  # type: ignore[valid-type]
            parameters.append(each.replace(name=name, default=None, annotation=flag))
    with_flags.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    with_flags.__annotations__ = {each.name: each.annotation for each in parameters}
    return with_flags


def _columns(pairs: list[str] | None) -> dict[str, str] | None:
    columns: dict[str, str] = {}
    for pair in pairs or ():
        theirs, _, mine = pair.partition("=")
        if not mine or theirs in columns:
            raise InputError(f"--column {pair} is not valid. Write THEIRS=MINE, once for each.")
        columns[theirs] = mine
    return columns or None
