"""Form fields for a program's parameters, and the field that an error belongs beside."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from starlette.datastructures import FormData

from privacyguard.client.display.text import cell
from privacyguard.trusted.errors import PrivacyGuardError

# Words of the API's errors that name no key.
_CLUES = {
    "price": r"an amount|is finer than|The price|\bfee",
    "owners": r"The owner '",
    "consumers": r"The consumer '",
    "expires": r"policy expired",
    "timeout": r"timeout",
    "keeper": r"^The keeper|keeper's URL|This keeper",
    "accept": r"not a built-in",
    "offer": r"[Oo]ffer \d",
}


@dataclass(frozen=True)
class Field:
    name: str
    label: str
    help: str
    default: str
    choices: list[str]
    many: bool  # several of the choices


def fields(params: Mapping[str, Any], columns: Mapping[str, str], prefix: str) -> list[Field]:
    return [_field(prefix + name, name, declared, columns) for name, declared in params.items()]


def _field(key: str, name: str, declared: dict[str, Any], columns: Mapping[str, str]) -> Field:
    fitting = [column for column, kind in columns.items() if kind in declared.get("column", ())]
    choices = [] if "choices" in declared else fitting
    for choice in map(cell, declared.get("choices", ())):
        each_column = choice.endswith(":COL") and "column" in declared
        choices += [choice[:-3] + column for column in fitting] if each_column else [choice]
    if declared["type"] == "boolean":
        choices = ["true", "false"]
    default = cell(declared["default"]) if "default" in declared else ""
    many = bool(choices) and declared["type"] == "list"
    return Field(key, name, declared.get("help", ""), default, choices, many)


def chosen(form: FormData, offered: Iterable[Field]) -> dict[str, Any]:
    """A field that is left empty takes the program's default."""
    params: dict[str, Any] = {}
    for field in offered:
        given = [value for value in form.getlist(field.name) if isinstance(value, str) and value]
        if given and (field.many or given != [field.default]):
            params[field.label] = given if field.many else given[0]
    return params


def beside(error: PrivacyGuardError, names: Iterable[str]) -> dict[str, str]:
    """The message, under the name of its field, or under "" for the form as a whole."""
    message = str(error)
    for name in names:
        word = re.escape(name.rpartition(".")[2])
        signs = [rf"`{word}(\.\d+)?`", f"--{word.replace('_', '-')}\\b", _CLUES.get(name, "(?!)")]
        if re.search("|".join(signs), message):
            return {name: re.sub(r"^The policy is not valid at `\w+`: (.)", _capital, message)}
    return {"": message}


def _capital(match: re.Match[str]) -> str:
    return match[1].upper()
