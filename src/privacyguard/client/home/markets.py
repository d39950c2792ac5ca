"""Deploying a market, and pointing a home at one."""

from collections.abc import Mapping
from pathlib import Path

from privacyguard.client.chain import market
from privacyguard.client.home.folder import Home, NetworkFile
from privacyguard.trusted.chain.rpc import Rpc
from privacyguard.trusted.errors import InputError
from privacyguard.trusted.protocol.chain_settings import origin
from privacyguard.trusted.protocol.encoding import checksummed
from privacyguard.trusted.protocol.signing import ChainKey


def deploy(
    home: Home, key: ChainKey, rpc: str | None, token: str | None, **timing: int | None
) -> NetworkFile:
    """On the home's chain, unless `rpc` names a node. The new market has no broker yet."""
    try:
        token = None if token is None else checksummed(token)
    except ValueError as error:
        raise InputError(f"The token {token!r} is not valid: {error}.") from None
    given = {name: value for name, value in timing.items() if value is not None}
    if rpc is not None:
        deployed = market.deploy(Rpc(_url("rpc", rpc)), key, token)
        return NetworkFile(rpc=rpc, chain=deployed.replace(**given))
    if not home.network_path.exists():
        raise InputError("This home has no network yet. Name a node with --rpc URL.")
    current = home.network()
    deployed = market.deploy(Rpc(current.rpc), key, token)
    chain = current.chain.replace(market=deployed.market, start_block=deployed.start_block, **given)
    return current.replace(chain=chain, broker=None, cee_token=None)


def point(home: Home, path: Path, **urls: str | None) -> NetworkFile:
    """Checks the market first. It changes no trust: a file from someone else can grant none."""
    network = with_urls(NetworkFile.load(path), urls)
    if network.devnet is not None and not is_own_devnet(network):
        raise InputError(
            f"{path} is for a devnet that is not on this machine. Start your own with "
            "`privacyguard devnet`."
        )
    market.ClientMarket(Rpc(network.rpc), network.chain).check_deployed()
    network.save(home.network_path)
    return network


def with_urls(network: NetworkFile, urls: Mapping[str, str | None]) -> NetworkFile:
    return network.replace(**{k: _url(k, url) for k, url in urls.items() if url is not None})


def is_own_devnet(network: NetworkFile) -> bool:
    """On a devnet, accounts get no passphrase, so a file can't just claim to be one."""
    own = network.devnet and network.devnet / "network.toml"
    return own is not None and own.exists() and NetworkFile.load(own).rpc == network.rpc


def _url(flag: str, url: str) -> str:
    try:
        origin(url)
    except ValueError as error:
        raise InputError(f"--{flag} is not valid: {error}.") from None
    return url
