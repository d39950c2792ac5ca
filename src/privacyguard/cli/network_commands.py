"""The commands that make and choose a market."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from privacyguard.cli.options import As, Json, check_writable
from privacyguard.cli.screen import Screen
from privacyguard.trusted.errors import InputError

Rpc = Annotated[str | None, Option(metavar="URL", help="The Ethereum node to use.")]


def deploy(
    token: Annotated[
        str | None, Option(metavar="ADDRESS", help="Price all in this ERC-20 token, not ether.")
    ] = None,
    rpc: Rpc = None,
    out: Annotated[Path, Option(metavar="FILE", help="The network file to write.")] = Path(
        "network.toml"
    ),
    block_time: Annotated[
        int | None, Option(metavar="SECONDS", min=1, help="The chain's, if not 12.")
    ] = None,
    confirmations: Annotated[
        int | None, Option(metavar="N", min=0, help="Blocks to wait before acting, if not 3.")
    ] = None,
    account: As = None,
    as_json: Json = False,
) -> None:
    """Deploy a market, and write its network file."""
    from privacyguard.client.home import markets
    from privacyguard.client.home.folder import Home
    from privacyguard.client.home.keystore import Keystore

    screen, home = Screen(as_json), Home()
    if out.exists():
        raise InputError(f"{out} exists already. Choose another file with --out.")
    check_writable(out.parent)
    keystore = Keystore(home, screen.passphrase)
    key = keystore.unlock(keystore.choose(account))
    screen.step("Deploying the market")
    network = markets.deploy(
        home, key, rpc, token, block_time=block_time, confirmations=confirmations
    )
    screen.line(f"The market is at {network.chain.market}, from block {network.chain.start_block}.")
    network.save(out)
    if not home.network_path.exists():
        network.save(home.network_path)
        screen.line("This home had no network, and now uses this one.")
    screen.line(f"To use it in a home: privacyguard connect {out}")
    screen.value({"market": network.chain.market, "out": str(out)})


def connect(
    network_file: Annotated[Path, Argument(help="From `deploy`, or from the market's operator.")],
    rpc: Rpc = None,
    broker: Annotated[str | None, Option(metavar="URL", help="The broker to publish at.")] = None,
    cee: Annotated[str | None, Option(metavar="URL", help="The CEE that runs your jobs.")] = None,
    as_json: Json = False,
) -> None:
    """Point your home at a market."""
    from privacyguard.client.home import markets
    from privacyguard.client.home.folder import Home

    screen = Screen(as_json)
    chain = markets.point(Home(), network_file, rpc=rpc, broker=broker, cee=cee).chain
    screen.line(f"This home now uses the market {chain.market}, on chain {chain.chain_id}.")
    screen.line("See what it has: privacyguard offers")
    screen.value({"market": chain.market})
