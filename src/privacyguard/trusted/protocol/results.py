"""A program's files: packed, padded to a fixed size, and locked until every share is out."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from pydantic_core import from_json

from privacyguard.trusted.errors import PrivacyGuardError
from privacyguard.trusted.protocol import sealing
from privacyguard.trusted.protocol.encoding import digest

MAX_FILES = 100

# Names become paths on the consumer's disk, beside the receipt.
_FILE_NAME = re.compile(r"(?!receipt\.json$)[a-z0-9][a-z0-9._-]{0,63}", re.IGNORECASE | re.ASCII)


def is_file_name(name: str) -> bool:
    return bool(_FILE_NAME.fullmatch(name))


def pack(files: Mapping[str, bytes]) -> bytes:
    parts = (part for name in sorted(files) for part in (name.encode(), files[name]))
    return b"".join(len(part).to_bytes(4) + part for part in parts)


def unpack(packed: bytes) -> dict[str, bytes]:
    """Raises ValueError unless `packed` is what `pack` makes of files with safe names."""
    parts: list[bytes] = []
    position = 0
    while position < len(packed) and len(parts) < 2 * MAX_FILES:
        start = position + 4
        position = start + int.from_bytes(packed[position:start])
        parts.append(packed[start:position])
    files = {name.decode(): data for name, data in zip(parts[::2], parts[1::2], strict=True)}
    if len({name.lower() for name in files if is_file_name(name)}) != len(files):
        raise ValueError("file names must be plain, distinct, and not receipt.json")
    if pack(files) != packed:
        raise ValueError(f"at most {MAX_FILES} whole files, in order")
    try:
        from_json(files.get("result.json", b"null"), allow_inf_nan=False)
    except ValueError:
        raise ValueError("result.json must be JSON") from None
    return files


@dataclass(frozen=True)
class Output:
    packed: bytes
    salt: bytes

    @property
    def commitment(self) -> bytes:
        """Salted, or the consumer could check guesses at the result before paying."""
        return digest("result", self.salt + self.packed)


def lock(output: Output, size: int, shares: Sequence[bytes], run: bytes) -> bytes:
    if len(output.packed) > size:
        raise ValueError("an output above the declared size would show its length")
    plain = output.salt + len(output.packed).to_bytes(4) + output.packed.ljust(size, b"\0")
    return sealing.encrypt(_result_key(shares, run), "result", plain)


def unlock(locked: bytes, shares: Sequence[bytes], run: bytes) -> Output:
    plain = sealing.decrypt(_result_key(shares, run), "result", locked)
    if plain is None:
        raise PrivacyGuardError(
            "These shares don't open this result. Check that the job's journal is unchanged.",
            code="wrong-share",
        )
    return Output(packed=plain[36 : 36 + int.from_bytes(plain[32:36])], salt=plain[:32])


def _result_key(shares: Sequence[bytes], run: bytes) -> bytes:
    return sealing.derive(b"".join(shares), "result-key", run)
