"""What a program declares in `program.toml`, and the check of parameters against it.

The check needs only the public schema, so a bad parameter fails before anything is paid.
"""

import contextlib
import difflib
import math
import numbers
import re
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, StrictBool, StrictFloat, StrictInt, model_validator

from privacyguard.trusted import limits
from privacyguard.trusted.errors import InputError, PolicyError
from privacyguard.trusted.protocol.encoding import Model, canonical, printable

Scalar = str | int | float | bool
ColumnType = Literal["string", "integer", "number", "boolean", "date", "datetime"]
Columns = Mapping[str, str]

_ParameterName = Annotated[str, Field(pattern=r"^[A-Za-z_][A-Za-z0-9_-]{0,63}$")]
_UNITS = {"B": 1, "KiB": limits.KIB, "MiB": limits.MIB, "GiB": limits.GIB}
_EXPECTED = {
    "string": "text",
    "integer": "a whole number that fits 64 bits",
    "number": "a finite number",
    "boolean": "true or false",
}


class Parameter(Model):
    """One parameter. For a list, `minimum`, `maximum`, `choices` and `column` hold for each item.

    With `column`, the value names a column of one of those types. With `choices` too, it is a
    choice, in which a final `:COL` stands for a colon and such a column, as in `mean:age`.
    """

    type: Literal["string", "integer", "number", "boolean", "list"]
    default: Any = None
    help: str | None = None
    minimum: StrictInt | StrictFloat | None = None
    maximum: StrictInt | StrictFloat | None = None
    choices: tuple[Scalar, ...] | None = Field(default=None, min_length=1)
    owner_only: StrictBool = False
    items: Literal["string", "integer", "number"] | None = None
    max_items: StrictInt | None = Field(default=None, ge=1)
    column: tuple[ColumnType, ...] | None = Field(default=None, min_length=1)
    column_needs: Literal["bounds", "values"] | None = None  # what the schema must say of it

    @property
    def _kind(self) -> str:
        return (self.items or "string") if self.type == "list" else self.type

    @cached_property
    def _choices(self) -> frozenset[Scalar]:
        return frozenset(self.choices or ())

    @model_validator(mode="after")
    def _is_coherent(self) -> Self:
        if self.type != "list" and (self.items or self.max_items):
            raise ValueError("only a list has `items` and `max_items`")
        if self._kind not in ("integer", "number") and (self.minimum, self.maximum) != (None, None):
            raise ValueError("only numbers have `minimum` and `maximum`")
        if self.minimum is not None and self.maximum is not None and self.minimum > self.maximum:
            raise ValueError("`minimum` is above `maximum`")
        if self.column and self._kind != "string":
            raise ValueError("only a string can name a `column`")
        if any(_typed(self._kind, choice) != choice for choice in self.choices or ()):
            raise ValueError(f"each of `choices` must be {_EXPECTED[self._kind]}")
        if self.default is not None:
            self.read(self.default, None)
        return self

    def read(self, value: object, columns: Columns | None) -> Scalar | list[Scalar]:
        """The typed value, or ValueError. Without `columns`, any column's name passes."""
        if self.type != "list":
            return self._read_item(value, columns)
        if isinstance(value, str):
            value = [item.strip() for item in value.split(",")] if value.strip() else []
        given = value if isinstance(value, list | tuple) else [value]
        if self.max_items is not None and len(given) > self.max_items:
            raise ValueError(f"it has {len(given)} items. Give at most {self.max_items}")
        items = [self._read_item(item, columns) for item in given]
        if self.column and len(set(items)) < len(items):
            raise ValueError("it repeats an item. Give each once")
        return items

    def columns_in(self, value: Scalar | list[Scalar]) -> list[str]:
        """The columns that a value names, once it is read."""
        items = map(str, value if isinstance(value, list) else [value]) if self.column else ()
        if self.choices is None:
            return list(items)
        split = (item.partition(":") for item in items)
        return [name for function, _, name in split if f"{function}:COL" in self._choices]

    def _read_item(self, given: object, columns: Columns | None) -> Scalar:
        value = _typed(self._kind, given)
        if not isinstance(value, str):
            if self.minimum is not None and value < self.minimum:
                raise ValueError(f"{value} is too small. Give at least {self.minimum}")
            if self.maximum is not None and value > self.maximum:
                raise ValueError(f"{value} is too large. Give at most {self.maximum}")
        elif self.column:
            function, colon, name = value.partition(":")
            if self.choices is None:
                _check_column(value, self.column, columns)
            elif colon and f"{function}:COL" in self._choices:
                _check_column(name, self.column, columns)
                return value
        if self.choices is not None and value not in self._choices:
            choices = printable(", ".join(str(choice) for choice in self.choices))
            raise ValueError(f"{_show(value)} is not a choice. Give one of: {choices}")
        return value


def _size(value: object) -> int:
    if isinstance(value, str) and (found := re.fullmatch(r"(\d{1,12}) *(B|[KMG]iB)", value)):
        value = int(found[1]) * _UNITS[found[2]]
    if type(value) is not int or not 0 < value < 2**80:
        raise ValueError('write a size such as "64 KiB" or "2 MiB"')
    if value > limits.OUTPUT_BYTES:
        raise ValueError(
            f"it is {limits.show_size(value)}, and the limit is "
            f"{limits.show_size(limits.OUTPUT_BYTES)}. Declare a smaller output"
        )
    return value


class Manifest(Model):
    name: str = Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$")
    description: str | None = None
    max_output: Annotated[int, BeforeValidator(_size)]
    max_partial: Annotated[int, BeforeValidator(_size)] = limits.MIB  # all of one shard's
    params: dict[_ParameterName, Parameter] = Field(default_factory=dict)
    extra: Literal["dp", "analysis"] | None = None  # the package's extra that it imports
    budget: str | None = None  # the owner's parameter that each run spends

    @model_validator(mode="after")
    def _budget_is_the_owners(self) -> Self:
        spent = self.params.get(self.budget or "")
        if self.budget is not None and not (spent and spent.owner_only and spent.type == "number"):
            raise ValueError("`budget` must name a number that is `owner_only`")
        return self

    def check_fixed(self, fixed: Mapping[str, object], columns: Columns) -> dict[str, Any]:
        """The owner's values, typed, with the default of each parameter that is hers alone."""
        values = {name: self._read(name, value, columns) for name, value in fixed.items()}
        for name, parameter in self.params.items():
            if parameter.owner_only and name not in values:
                values[name] = self._default(name, columns, "in the policy's `params`")
        return dict(sorted(values.items()))

    def resolve(
        self, fixed: Mapping[str, object], chosen: Mapping[str, object], columns: Columns
    ) -> dict[str, Any]:
        """Every parameter, typed. Choosing a fixed value again is allowed: this is idempotent."""
        values = self.check_fixed(fixed, columns)
        for name, given in chosen.items():
            value = self._read(name, given, columns)
            if values.setdefault(name, value) != value:
                raise PolicyError(
                    f"The owner has fixed `{name}` at {canonical(values[name]).decode()}. "
                    "Leave that parameter out, or pick another offer.",
                    code="fixed-parameter",
                )
        for name in self.params:
            if name not in values:
                values[name] = self._default(name, columns, f"with `--param {name}=VALUE`")
        return dict(sorted(values.items()))

    def _default(self, name: str, columns: Columns, where: str) -> Scalar | list[Scalar]:
        default = self.params[name].default
        if default is None:
            raise InputError(f"{self.name} needs the parameter `{name}`. Set it {where}.")
        return self._read(name, default, columns)

    def _read(self, name: str, value: object, columns: Columns) -> Scalar | list[Scalar]:
        if name not in self.params:
            raise InputError(
                f"{self.name} has no parameter {_show(name)}. {_suggest(str(name), self.params)}"
            )
        try:
            return self.params[name].read(value, columns)
        except ValueError as error:
            end = "" if str(error).endswith((".", "?")) else "."
            raise InputError(f"Parameter `{name}` is not valid: {error}{end}") from None


def _typed(kind: str, value: object) -> Scalar:
    """One spelling for each value, since parameters are hashed."""
    with contextlib.suppress(ValueError, OverflowError):
        if kind == "string" and isinstance(value, str):
            return value.encode().decode()  # Refuses a lone surrogate, which is not text.
        if kind == "boolean" and (word := str(value).strip().lower()) in ("true", "false"):
            return word == "true"
        if isinstance(value, str | numbers.Real) and not isinstance(value, bool):
            whole = isinstance(value, str | numbers.Integral)
            if kind == "integer" and whole and -(2**63) <= (integer := int(str(value))) < 2**63:
                return integer
            if kind == "number" and math.isfinite(number := float(value)):
                return number + 0.0  # Turns -0.0 into 0.0.
    raise ValueError(f"{_show(value)} has the wrong type. Give {_EXPECTED[kind]}")


def _check_column(name: str, types: Collection[str], columns: Columns | None) -> None:
    if columns is None:
        return
    if name not in columns:
        suitable = [column for column, kind in columns.items() if kind in types]
        raise ValueError(f"the schema has no column {_show(name)}. {_suggest(name, suitable)}")
    if columns[name] not in types:
        raise ValueError(
            f"column {_show(name)} has type {columns[name]}. Name one of type {' or '.join(types)}"
        )


def _suggest(name: str, known: Collection[str]) -> str:
    if nearest := difflib.get_close_matches(name[:200], known, n=1):
        return f"Did you mean {_show(nearest[0])}?"
    if not known:
        return "There is none to choose, so leave it out."
    more = " and others" if len(known) > 20 else ""
    return f"Choose from {', '.join(_show(each) for each in list(known)[:20])}{more}."


def _show(value: object) -> str:
    if isinstance(value, str):
        return f"`{repr(value[:80])[1:-1]}`"
    return repr(value) if isinstance(value, bool | float | None) else f"this {type(value).__name__}"
