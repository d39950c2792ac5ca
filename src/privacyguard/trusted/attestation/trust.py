"""The trust file: which platforms and which code a verifier accepts."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from privacyguard.trusted.attestation.evidence import NONE, SIMULATION, SPACE, PlatformName, Role
from privacyguard.trusted.files import read_toml
from privacyguard.trusted.protocol.encoding import Model

# Intel's spellings. `Revoked` is left out, since nothing may accept it.
TcbStatus = Literal[
    "UpToDate",
    "SWHardeningNeeded",
    "ConfigurationNeeded",
    "ConfigurationAndSWHardeningNeeded",
    "OutOfDate",
    "OutOfDateConfigurationNeeded",
    "TDRelaunchAdvised",
    "TDRelaunchAdvisedConfigurationNeeded",
]

_TDX_REGISTERS = dict.fromkeys(("mrtd", "rtmr0", "rtmr1", "rtmr2", "rtmr3"), 96)
_HEX_DIGITS: dict[PlatformName, dict[str, int]] = {
    "sgx": {"mrenclave": 64, "mrsigner": 64},
    "tdx": _TDX_REGISTERS | {"compose_hash": 64},
    SPACE: {"image_digest": 64},
    SIMULATION: _TDX_REGISTERS,
    NONE: {},
}
# An entry pins one name from each group. With less, other code would match it too.
_MUST_PIN: dict[PlatformName, list[tuple[str, ...]]] = {
    "sgx": [("mrenclave",)],
    "tdx": [("mrtd",), ("rtmr0",), ("rtmr1",), ("rtmr2",), ("rtmr3", "compose_hash")],
    SPACE: [("image_digest",)],
    SIMULATION: [],
    NONE: [],
}


def _hex(text: str) -> str:
    digits = text.lower().removeprefix("0x")
    if not re.fullmatch(r"[0-9a-f]+", digits):
        raise ValueError("write it in hex digits")
    return digits


def _origin(text: str) -> str:
    origin = text.lower().removesuffix("/")
    if not re.fullmatch(r"https?://[^/?#@\s]+", origin):
        raise ValueError("an origin is a scheme, host and port alone, as in https://rpc.example")
    return origin


_HexText = Annotated[str, AfterValidator(_hex)]


class Accept(Model):
    """One kind of service. Evidence must match all of it."""

    platform: PlatformName
    roles: Annotated[tuple[Role, ...], Field(min_length=1)]
    tcb_status: Annotated[tuple[TcbStatus, ...], Field(min_length=1)] = ("UpToDate",)
    measurements: dict[str, str] = Field(default_factory=dict)
    root: _HexText | None = None
    key: _HexText | None = None

    @model_validator(mode="before")
    @classmethod
    def _an_agent_is_a_keeper(cls, fields: object) -> object:
        own = isinstance(fields, dict) and fields.get("platform") == NONE
        return {"roles": ("keeper",)} | fields if own and isinstance(fields, dict) else fields

    @field_validator("roles", "tcb_status")
    @classmethod
    def _as_set(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        # A keeper's keys derive from its settings, so their order must not matter.
        return tuple(sorted(set(names)))

    @field_validator("measurements")
    @classmethod
    def _in_hex(cls, pins: dict[str, str]) -> dict[str, str]:
        kinds = {name: "sha256:" * (name == "image_digest") for name in pins}
        return {name: kind + _hex(pins[name].removeprefix(kind)) for name, kind in kinds.items()}

    @model_validator(mode="after")
    def _pins_enough(self) -> Self:
        digits = _HEX_DIGITS[self.platform]
        for name, value in self.measurements.items():
            if name not in digits:
                raise ValueError(
                    f"the measurements of {self.platform} are {', '.join(digits) or 'none'}"
                )
            if (size := len(value.removeprefix("sha256:"))) != digits[name]:
                raise ValueError(f"`{name}` needs {digits[name]} hex digits, not {size}")
        for names in _MUST_PIN[self.platform]:
            if self.measurements.keys().isdisjoint(names):
                raise ValueError(f"it pins too little. Add {' or '.join(names)} to `measurements`")
        if self.platform == SIMULATION and len(self.root or "") != 64:
            raise ValueError("a simulation must pin `root`, the SHA-256 of its root certificate")
        if self.platform != SIMULATION and self.root is not None:
            raise ValueError("hardware is checked against its maker's root only. Remove `root`")
        if (self.platform == NONE) != (self.key is not None) or len(self.key or "") not in (0, 64):
            raise ValueError("`key`, of 64 hex digits, goes with the platform `none`, and no other")
        if self.platform == NONE and self.roles != ("keeper",):
            raise ValueError("only your own agent, a keeper, runs with no enclave")
        if self.platform == SPACE and self.roles != ("cee",):
            raise ValueError("only a CEE runs on Confidential Space")
        return self

    @property
    def anchor(self) -> tuple[str, str | None, str | None]:
        """Whose word its evidence rests on."""
        return self.platform, self.root, self.key

    def mismatches(self, measurements: dict[str, str]) -> list[str]:
        """The names that this entry pins, and that are absent or different there."""
        return [name for name, pin in self.measurements.items() if measurements.get(name) != pin]


class Trust(Model):
    """Evidence is accepted if any one entry matches it. With no entries, nothing is."""

    version: Literal[1] = 1
    accept: tuple[Accept, ...] = ()
    rpc_origins: tuple[Annotated[str, AfterValidator(_origin)], ...] = ()

    @classmethod
    def load(cls, path: Path) -> Self:
        return cls.parse(read_toml(path), f"The trust file {path}")

    def for_role(self, role: Role) -> "Trust":
        """Only what is accepted in this role, and no RPC origins."""
        return Trust(
            accept=_distinct(
                entry.model_copy(update={"roles": (role,)})
                for entry in self.accept
                if role in entry.roles
            )
        )

    def covers(self, other: "Trust") -> bool:
        """Whether this accepts all the evidence, and every RPC origin, that `other` does."""
        return set(other.rpc_origins) <= set(self.rpc_origins) and all(
            any(
                mine.anchor == theirs.anchor
                and role in mine.roles
                and status in mine.tcb_status
                and not mine.mismatches(theirs.measurements)
                for mine in self.accept
            )
            for theirs in other.accept
            for role in theirs.roles
            for status in theirs.tcb_status
        )

    def without_simulated_measurements(self) -> "Trust":
        """Simulations pinned by root alone, which an upgrade of the code leaves unchanged."""
        entries = (
            entry.model_copy(update={"measurements": {}}) if entry.platform == SIMULATION else entry
            for entry in self.accept
        )
        return self.model_copy(update={"accept": _distinct(entries)})


def _distinct(entries: Iterable[Accept]) -> tuple[Accept, ...]:
    return tuple({entry.encode(): entry for entry in entries}.values())
