"""What an owner can say about her file, where reading it would otherwise be a guess."""

from dataclasses import dataclass

from privacyguard.errors import InputError


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    header_row: int | None = None
    """The line that holds the column names, from 1. 0 if there is none; None to work it out."""

    def __post_init__(self) -> None:
        row = self.header_row
        if row is not None and (type(row) is not int or row < 0):
            raise InputError(
                f"--header-row is {row!r}. Give the line of the column names, or 0 for none."
            )
