"""The flags that several commands share."""

from __future__ import annotations

import signal
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from privacyguard.trusted.errors import InputError

if TYPE_CHECKING:
    from privacyguard.cli.screen import Screen
    from privacyguard.client.network import Network

Json = Annotated[bool, Option("--json", help="Print one JSON value, and ask nothing.")]
As = Annotated[str | None, Option("--as", metavar="NAME", help="The account to use.")]
Yes = Annotated[bool, Option("--yes", help="Agree without being asked.")]
Params = Annotated[
    list[str] | None,
    Option("--param", metavar="K=V", help="A parameter. Put commas between a list's items."),
]
OperationName = Annotated[
    str | None, Option("--operation", metavar="NAME", help="Which one, if the offer has several.")
]
Out = Annotated[
    Path | None, Option(metavar="DIR", help="Save the result's files and its receipt here.")
]


def parse_params(pairs: list[str] | None) -> dict[str, object]:
    params: dict[str, object] = {}
    for pair in pairs or ():
        name, equals, value = pair.partition("=")
        if not equals:
            raise InputError(f"--param {pair} has no value. Write it as NAME=VALUE.")
        if name in params:
            raise InputError(f"--param {name} is given twice. Put commas between a list's items.")
        params[name] = value
    return params


def stop_like_ctrl_c() -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)


def check_writable(folder: Path) -> None:
    """Finds out before payment, not after."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            f"Can't write in {folder}: {error.strerror}. Choose another --out."
        ) from None


def network(screen: Screen, account: str | None = None) -> Network:
    from privacyguard.client.connection import Connection
    from privacyguard.client.home.folder import Home
    from privacyguard.client.network import Network

    connection = Connection(Home(), screen.step, screen.passphrase)
    connection.meter = screen.meter
    if account is not None:
        connection.keystore.address(account)  # a mistyped name must not make a new account
    return Network(connection)
