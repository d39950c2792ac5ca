"""The one canonical encoding of all that is hashed, signed, sent or stored."""

import base64
import difflib
import functools
import json
import math
import re
from collections.abc import Iterator
from typing import Annotated, Any, ClassVar, Self, get_args

from eth_hash.auto import keccak as _keccak
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    GetCoreSchemaHandler,
    JsonValue,
    PlainSerializer,
    ValidationError,
)
from pydantic_core import CoreSchema

from privacyguard.trusted import limits
from privacyguard.trusted.errors import InputError


def keccak(data: bytes) -> bytes:
    return _keccak(data)


def to_hex(data: bytes) -> str:
    return "0x" + data.hex()


def from_hex(text: str) -> bytes:
    return bytes.fromhex(text.removeprefix("0x"))


@functools.lru_cache(maxsize=2**16)
def checksummed(address: str) -> str:
    """The EIP-55 spelling. Raises ValueError for a malformed address or a wrong checksum."""
    if not re.fullmatch(r"0x[0-9a-fA-F]{40}", address):
        raise ValueError("an address is 0x and 40 hex digits")
    given = address[2:]
    lower = given.lower()
    marks = keccak(lower.encode()).hex()
    spelled = "".join(c.upper() if m >= "8" else c for c, m in zip(lower, marks, strict=False))
    if given not in (lower, given.upper(), spelled):
        raise ValueError("the address fails its checksum, so it may be mistyped")
    return "0x" + spelled


def _unhex(value: object) -> object:
    return from_hex(value) if isinstance(value, str) else value


def _unbase64(value: object) -> object:
    return base64.b64decode(value, validate=True) if isinstance(value, str) else value


def _base64(value: bytes) -> str:
    return base64.b64encode(value).decode()


def _encodable(params: dict[str, JsonValue]) -> dict[str, JsonValue]:
    # Pydantic reads NaN, Infinity and 1e999 into a JsonValue, and they have no canonical form.
    level: list[JsonValue] = [params]
    depth = -1
    while level:
        depth += 1
        if any(isinstance(value, float) and not math.isfinite(value) for value in level):
            raise ValueError("a number must be finite")
        level = [
            inner
            for value in level
            if isinstance(value, dict | list)
            for inner in (value.values() if isinstance(value, dict) else value)
        ]
    if depth > limits.NESTING:
        raise ValueError(
            f"values are nested {depth} deep, and the limit is {limits.NESTING}. Flatten them"
        )
    return params


Hex = Annotated[bytes, BeforeValidator(_unhex), PlainSerializer(to_hex, when_used="json")]
Bytes32 = Annotated[Hex, Field(min_length=32, max_length=32)]
Blob = Annotated[bytes, BeforeValidator(_unbase64), PlainSerializer(_base64, when_used="json")]
Address = Annotated[str, AfterValidator(checksummed)]
Uint = Annotated[int, Field(strict=True, ge=0, lt=2**256)]
Params = Annotated[dict[str, JsonValue], AfterValidator(_encodable)]

ZERO = bytes(32)
NO_ADDRESS = "0x" + "0" * 40


def canonical(value: object) -> bytes:
    """JSON with sorted keys, no spaces, ASCII only and no NaN."""
    return json.dumps(value, sort_keys=True, separators=(",", ":"), allow_nan=False).encode()


def domain(label: str) -> bytes:
    """What keeps a hash, key or signature made for one purpose from serving another."""
    return f"privacyguard/1/{label}\0".encode()


def digest(label: str, data: bytes) -> bytes:
    return keccak(domain(label) + data)


class Model(BaseModel):
    """An immutable value with a canonical encoding. Unknown keys are errors."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        hide_input_in_errors=True,
        validate_by_name=True,
        serialize_by_alias=True,
        defer_build=True,
    )
    # A value of two bytes takes a hundred times that once parsed, so size alone is no bound.
    max_values: ClassVar[int] = limits.MESSAGE_VALUES

    @classmethod
    def __get_pydantic_core_schema__(
        cls, source: type[BaseModel], handler: GetCoreSchemaHandler, /
    ) -> CoreSchema:
        schema = handler(source)
        _stop_at_first_fault(handler.resolve_ref_schema(schema))
        return schema

    def encode(self) -> bytes:
        return canonical(self.model_dump(mode="json", exclude_none=True))

    def replace(self, **changes: object) -> Self:
        """A changed copy. Unlike `model_copy`, it validates, and drops cached hashes."""
        fields = {name: getattr(self, name) for name in type(self).model_fields}
        return self.model_validate(fields | changes)

    @classmethod
    def decode(cls, data: bytes, what: str) -> Self:
        """Reads JSON. `what` names it in an error, which never quotes a value."""
        if _has_more_values(data, cls.max_values):
            raise InputError(
                f"{what} has more than the limit of {cls.max_values:,} values, in {len(data):,} "
                "bytes. Shorten its lists.",
                code="too-large",
            )
        try:
            return cls.model_validate_json(data)
        except ValidationError as error:
            raise explain(cls, error, what) from None

    @classmethod
    def parse(cls, data: object, what: str) -> Self:
        """As `decode`, from values that are parsed already."""
        try:
            return cls.model_validate(data)
        except ValidationError as error:
            raise explain(cls, error, what) from None


def _stop_at_first_fault(schema: object) -> None:
    """Only one fault is told, and listing one for each item of a long list takes gigabytes."""
    if isinstance(schema, dict):
        if schema.get("type") in ("tuple", "list", "dict"):
            schema["fail_fast"] = True
        schema = list(schema.values())
    for inner in schema if isinstance(schema, list) else ():
        _stop_at_first_fault(inner)


def _has_more_values(data: bytes, most: int) -> bool:
    """Without parsing: each value inside another comes after a comma or an opening bracket."""

    def marks(text: bytes) -> int:
        return sum(text.count(mark) for mark in b",[{")

    if len(data) <= most or marks(data) <= most:
        return False
    # Those inside strings don't count. A key and its value have at most four quotes.
    pieces = data.replace(b"\\\\", b"").replace(b'\\"', b"").split(b'"', 4 * most + 1)
    return len(pieces) > 4 * most + 1 or marks(b"".join(pieces[::2])) > most


def printable(text: str) -> str:
    """For a stranger's words in a message, which goes to a terminal."""
    return "".join(c if c.isprintable() else "?" for c in text)


def explain(model: type[BaseModel], error: ValidationError, what: str) -> InputError:
    # A misspelt key also shows as a missing one, and the misspelling is the better lead.
    faults = error.errors(include_url=False, include_context=False, include_input=False)
    # A later format may differ in every other way too.
    if any((f["type"], f["loc"][-1:]) == ("literal_error", ("version",)) for f in faults):
        return InputError(
            f"{what} has a format version that this release can't read. Upgrade PrivacyGuard.",
            code="newer-format",
        )
    first = min(faults, key=lambda found: found["type"] != "extra_forbidden")
    where = printable(".".join(str(part) for part in first["loc"])[:200])
    if first["type"] == "extra_forbidden":
        key = str(first["loc"][-1])[:200]
        nearest = difflib.get_close_matches(key, sorted(set(_keys(model))), n=1)
        remedy = f"Did you mean `{nearest[0]}`?" if nearest else "Remove it."
        return InputError(f"{what} has an unknown key `{where}`. {remedy}")
    if first["type"] == "missing":
        return InputError(f"{what} lacks `{where}`. Add it.")
    reason = printable(first["msg"]).removeprefix("Value error, ").rstrip(".")
    reason = reason[:1].lower() + reason[1:]
    return InputError(f"{what} is not valid{f' at `{where}`' if where else ''}: {reason}.")


def _keys(annotation: Any) -> Iterator[str]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            yield field.alias or name
            yield from _keys(field.annotation)
    for argument in get_args(annotation):
        yield from _keys(argument)
