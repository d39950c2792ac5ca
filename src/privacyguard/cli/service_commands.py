"""The commands that run until they are stopped."""

import signal
import time
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from privacyguard.cli.options import As, Json
from privacyguard.cli.screen import Screen
from privacyguard.errors import InputError


def _stop_like_ctrl_c() -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)


def devnet(
    rpc: Annotated[
        str | None, Option(metavar="URL", help="Use a local development node, such as anvil.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Run a whole network on this machine, until stopped."""
    from privacyguard.client.home import Home
    from privacyguard.client.session import SIMULATED, log
    from privacyguard.dev.devnet import running

    screen, home = Screen(as_json), Home()
    _stop_like_ctrl_c()
    screen.step("Starting the chain, the broker and the CEE")
    with suppress(KeyboardInterrupt), running(home, rpc) as services:
        network, watched = services.network, dict(services.processes)
        places = {"rpc": network.rpc, "market": network.chain.market}
        places |= {"broker": str(network.broker), "cee": str(network.cee)}
        log.warning(SIMULATED)
        screen.facts(places | {"home": home.path})
        screen.line("The devnet is ready. Ctrl-C stops it, and its state is kept.")
        screen.line("Next, in another terminal: privacyguard account new NAME")
        pids = {name: process.pid for name, process in watched.items()}
        screen.value(places | {"pids": pids, "simulated": True})
        while True:
            time.sleep(0.5)
            for name in [name for name, process in watched.items() if not process.alive()]:
                log.warning("The %s has stopped. Restart the devnet to bring it back.", name)
                del watched[name]


def serve(
    role: Annotated[Literal["agent", "broker", "cee"], Argument(help="The service to run.")],
    config: Annotated[Path | None, Option(metavar="FILE", help="Its settings, in TOML.")] = None,
    account: As = None,
    as_json: Json = False,
) -> None:
    """Run your own agent, a broker or a CEE, until stopped."""
    from privacyguard.client.home import Home
    from privacyguard.client.keystore import Keystore
    from privacyguard.client.session import SIMULATED, log
    from privacyguard.dev import services
    from privacyguard.dev.layout import Layout
    from privacyguard.files import read_toml

    screen, home = Screen(as_json), Home()
    network, settings = home.network(), read_toml(config) if config else {}
    if network.devnet is None:
        raise InputError("A service runs only on a devnet's simulated platform. Start a devnet.")
    layout = Layout(network.devnet)

    def ready(url: str) -> None:
        log.warning(SIMULATED)
        screen.line(f"The {role} serves at {url}. Ctrl-C stops it.")
        if role == "cee":
            screen.line(f'To use it, set cee = "{url}" in {home.network_path}')
        else:
            screen.line(f"Publish at it: privacyguard publish FILE --policy FILE --keeper {url}")
        screen.value({"url": url, "simulated": True})

    _stop_like_ctrl_c()
    with suppress(KeyboardInterrupt):
        if role == "cee":
            services.serve_cee(layout.cee_task(**settings), ready)
            return
        owners = settings.pop("owners", [])
        if role == "broker" and owners:
            raise InputError("`owners` is for agents. A broker lists its owners in `admit`.")
        if role == "agent" and not owners:
            keystore = Keystore(home)
            owners = [keystore.address(keystore.choose(account))]
        services.serve_keeper(layout.keeper_task(network, owners, **settings), ready)
