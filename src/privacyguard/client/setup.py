"""Deploying a market, and pointing a home at one."""

from pathlib import Path

from privacyguard.chain import market
from privacyguard.chain.rpc import Rpc
from privacyguard.client.home import Home, NetworkFile
from privacyguard.errors import InputError
from privacyguard.protocol.chain_settings import origin
from privacyguard.protocol.encoding import checksummed
from privacyguard.protocol.signing import ChainKey


def deploy(home: Home, key: ChainKey, rpc: str | None, token: str | None) -> NetworkFile:
    """On the home's chain, unless `rpc` names a node. The new market has no broker yet."""
    try:
        token = None if token is None else checksummed(token)
    except ValueError as error:
        raise InputError(f"The token {token!r} is not valid: {error}.") from None
    if rpc is not None:
        return NetworkFile(rpc=rpc, chain=market.deploy(Rpc(_node(rpc)), key, token))
    if not home.network_path.exists():
        raise InputError("This home has no network yet. Name a node with --rpc URL.")
    current = home.network()
    deployed = market.deploy(Rpc(current.rpc), key, token)
    chain = current.chain.replace(market=deployed.market, start_block=deployed.start_block)
    return current.replace(chain=chain, broker=None)


def point(home: Home, path: Path, rpc: str | None = None) -> NetworkFile:
    """Checks the market first. It changes no trust: a file from someone else can grant none."""
    network = NetworkFile.load(path)
    if rpc is not None:
        network = network.replace(rpc=_node(rpc))
    # On a devnet, accounts get no passphrase, so a file can't just claim to be one.
    if network.devnet is not None:
        own = network.devnet / "network.toml"
        if not own.exists() or NetworkFile.load(own).rpc != network.rpc:
            raise InputError(
                f"{path} is for a devnet that is not on this machine. Start your own with "
                "`privacyguard devnet`."
            )
    market.Market(Rpc(network.rpc), network.chain).check_deployed()
    network.save(home.network_path)
    return network


def _node(url: str) -> str:
    try:
        origin(url)
    except ValueError as error:
        raise InputError(f"--rpc is not valid: {error}.") from None
    return url
