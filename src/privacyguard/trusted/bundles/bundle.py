"""A program's source, named by a digest of its contents alone."""

import re
import tomllib
from itertools import accumulate
from typing import Literal, Self

from pydantic import field_validator, model_validator

from privacyguard.trusted import limits
from privacyguard.trusted.bundles.manifest import Manifest
from privacyguard.trusted.errors import InputError
from privacyguard.trusted.protocol import encoding

MANIFEST, MAIN = "program.toml", "main.py"

_PART = r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,99}"
_NAME = re.compile(rf"{_PART}(/{_PART}){{0,7}}")
# tomllib's time and memory grow with the square of a dotted key's parts.
_KEY_PART = r"""[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+'"""
_DEEP_KEY = re.compile(rf"(?:\.[ \t]*+(?:{_KEY_PART})[ \t]*+){{{limits.NESTING},}}+")
_BOM = "\ufeff"
_SHRINK = "Remove the files and the embedded data that it doesn't need."


class Bundle(encoding.Model):
    version: Literal[1] = 1
    files: dict[str, str]

    @property
    def digest(self) -> bytes:
        return encoding.digest("bundle", self.encode())

    @property
    def manifest(self) -> Manifest:
        return _read_manifest(self.files[MANIFEST])

    @property
    def streams(self) -> bool:
        """Whether `main.py` defines or imports `partial` and `combine`, going by its text."""
        return all(
            re.search(rf"^(def {name}\b|{name} *[:=]|from .*\b{name}\b)", self.files[MAIN], re.M)
            for name in ("partial", "combine")
        )

    def sets(self, flag: str) -> bool:
        """Whether `main.py` sets this to True, going by its text."""
        return bool(re.search(rf"^{flag} *(: *bool *)?= *True\b", self.files[MAIN], re.M))

    @field_validator("files")
    @classmethod
    def _normalise(cls, files: dict[str, str]) -> dict[str, str]:
        size = sum(len(name) + len(text) for name, text in files.items())
        check_roughly("The program", size)
        _check_names(list(files))
        return {name: _normalised(name, files[name]) for name in sorted(files)}

    @model_validator(mode="after")
    def _is_usable(self) -> Self:
        limits.check_size("The program", len(self.encode()), limits.BUNDLE_BYTES, _SHRINK)
        _read_manifest(self.files[MANIFEST])
        return self


def check_roughly(what: str, size: int) -> None:
    # This only spares work on a huge program. Dropping CRs can halve a file, so the exact check
    # has to wait for the normalised text.
    if size > 2 * limits.BUNDLE_BYTES:
        limits.check_size(what, size, limits.BUNDLE_BYTES, _SHRINK)


def _read_manifest(text: str) -> Manifest:
    limits.check_size(MANIFEST, len(text.encode()), limits.DOCUMENT_BYTES, "Shorten its lists.")
    if _DEEP_KEY.search(text):
        raise InputError(
            f"{MANIFEST} has a dotted name of more than {limits.NESTING} parts. Shorten it."
        )
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{MANIFEST} is not valid TOML: {error}. Correct it.") from None
    return Manifest.parse(document, MANIFEST)


def _check_names(names: list[str]) -> None:
    for name in names:
        if not _NAME.fullmatch(name):
            raise ValueError(
                f"{name[:80]!r} is not a safe file name. Use a relative one, of letters, digits, "
                "`_`, `-` and `.`"
            )
    # Some file systems ignore case, and none lets a file be a folder too.
    folded = {name.lower() for name in names}
    folders = (accumulate(name.split("/")[:-1], "{}/{}".format) for name in folded)
    if len(folded) < len(names) or not all(map(folded.isdisjoint, folders)):
        raise ValueError("two names differ only in case, or a file is also a folder. Rename one")
    for name in (MANIFEST, MAIN):
        if name not in names:
            raise ValueError(f"a program needs a {name}. Add it")


def _normalised(name: str, text: str) -> str:
    text = text.removeprefix(_BOM).replace("\r\n", "\n")
    # Python ends a line at a lone CR, where a terminal overwrites it: that hides code from an
    # owner. Refusing what is left also means that normalising twice changes nothing.
    if "\r" in text or text.startswith(_BOM):
        raise ValueError(f"{name} has a stray carriage return or byte order mark. Remove it")
    return text
