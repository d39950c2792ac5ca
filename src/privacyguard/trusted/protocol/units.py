"""Amounts, durations, times and ids, as people write them."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime

from privacyguard.trusted.errors import InputError

SECONDS = {"d": 86400, "h": 3600, "m": 60, "s": 1}
_LAST_TIME = 253402300799  # the end of the year 9999


@dataclass(frozen=True)
class Currency:
    symbol: str
    decimals: int
    token: str | None = None

    def parse(self, amount: str | int) -> int:
        """Text needs its unit. An integer is in the smallest unit."""
        if type(amount) is int and amount >= 0:
            return amount
        units = {self.symbol.lower(): self.decimals}
        if self.token is None:
            units |= {"gwei": 9, "wei": 0}
        text = str(amount).strip().lower()
        for unit, decimals in units.items():
            number = rf"(?=\.?\d)(\d{{0,60}})(?:\.(\d{{1,80}}))?\s*{re.escape(unit)}"
            if match := re.fullmatch(number, text, re.ASCII):
                fraction = (match[2] or "").rstrip("0")
                if len(fraction) > decimals:
                    raise InputError(f"{amount} is finer than {self.show(1)}. Round it.")
                return int("0" + match[1] + fraction.ljust(decimals, "0"))
        raise InputError(
            f"{amount!r} is not an amount in this market. Write it as in '0.01 {self.symbol}'."
        )

    def show(self, amount: int) -> str:
        whole, fraction = divmod(amount, 10**self.decimals)
        digits = str(fraction).zfill(self.decimals).rstrip("0")
        return f"{whole}{'.' if digits else ''}{digits} {self.symbol}"


ETHER = Currency("ETH", 18)


def show_duration(seconds: int) -> str:
    parts = []
    for unit, size in SECONDS.items():
        count, seconds = divmod(seconds, size)
        if count:
            parts.append(f"{count}{unit}")
    return "".join(parts) or "0s"


def to_time(timestamp: int) -> datetime:
    return datetime.fromtimestamp(min(timestamp, _LAST_TIME), UTC)


def rfc3339(time: datetime) -> str:
    return time.isoformat().replace("+00:00", "Z")


def show_time(timestamp: int) -> str:
    return f"{to_time(timestamp):%Y-%m-%d %H:%M:%S} UTC"


def short(identifier: bytes) -> str:
    return "0x" + identifier.hex()[:10]


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
