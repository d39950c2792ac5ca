"""A keeper's life as a process: one broker, or any number of agents."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial

from privacyguard.trusted.attestation.evidence import HARDWARE
from privacyguard.trusted.chain.cache import EventCache
from privacyguard.trusted.chain.index import Index
from privacyguard.trusted.chain.market import Market
from privacyguard.trusted.chain.rpc import Rpc
from privacyguard.trusted.chain.witnesses import Witnessed
from privacyguard.trusted.errors import InputError, PrivacyGuardError
from privacyguard.trusted.keeper import http
from privacyguard.trusted.keeper.config import KeeperConfig
from privacyguard.trusted.keeper.core import Host, Keeper, secret_of
from privacyguard.trusted.keeper.history import History
from privacyguard.trusted.keeper.watch import Watch
from privacyguard.trusted.platforms.platform import Platform
from privacyguard.trusted.protocol import sealing
from privacyguard.trusted.protocol.encoding import keccak
from privacyguard.trusted.sandbox.children import Children
from privacyguard.trusted.store import Store
from privacyguard.trusted.wire.listener import Listener

_START_SECONDS = 10


@contextmanager
def running(config: KeeperConfig, platform: Platform) -> Iterator[list[Keeper]]:
    nodes = [Rpc(url, enclave=platform.name in HARDWARE) for url in (config.rpc, *config.witnesses)]
    market = Market(Witnessed(nodes) if config.witnesses else nodes[0], config.chain)
    key = sealing.derive(secret_of(platform, config.settings(None)), "checkpoint")
    cache = EventCache(config.state / f"history-{keccak(key).hex()[:16]}.db", key)
    market.check_deployed(known=cache.load(config.chain) is not None)
    index, history = Index(market, cache), History()
    index.progress = history.note
    with ExitStack() as stack:
        children = stack.enter_context(Children("privacyguard.trusted.keeper.quality"))
        _check_exposure(config, platform, children)
        store = Store(config.store)
        store.check_writable()
        busy, checks = threading.Event(), threading.Semaphore(config.max_checks)
        host = Host(config, platform, market, index, store, children, busy, checks, history)
        keepers = []
        for owner in dict.fromkeys(config.owners) or [None]:
            keepers.append(Keeper(host, owner))
            stack.callback(keepers[-1].vault.close)
        yield keepers


def _check_exposure(config: KeeperConfig, platform: Platform, children: Children) -> None:
    """With no sandbox, the child that parses an upload could ask for the sealing key."""
    if platform.name == "sgx" and not config.owners and config.admit is None:
        remedy = "Gramine has no sandbox. List the owners who trust each other in `admit`"
    elif platform.name == "tdx" and len(set(config.owners)) != 1 and not children.sandboxed:
        remedy = "this machine has no sandbox. It needs seccomp on, and libseccomp"
    else:
        return
    raise InputError(
        f"This keeper would parse many owners' uploads beside its sealing key, and {remedy}.",
        code="no-sandbox",
    )


def announce(keepers: Sequence[Keeper], url: str) -> None:
    """Puts on chain where each keeper is, and that it has retired, unless that is there."""
    for keeper in keepers:
        own_url = url + http.path_of(keeper, keepers)
        with keeper.index.read(fresh=keeper is keepers[0]) as ledger:
            known, retired = ledger.urls.get(keeper.address), keeper.address in ledger.retired
        if known != own_url:
            call = keeper.market.announce(own_url)
            keeper.sender.mine(call, keeper.sender.gas_limit(call))
        if keeper.config.retire and not retired:
            keeper.sender.send(keeper.market.retire())


def _announced(keepers: Sequence[Keeper], url: str) -> bool:
    try:
        announce(keepers, url)
    except PrivacyGuardError as error:
        if error.code != "too-little-ether":
            raise
        return False
    return True


def serve(
    config: KeeperConfig,
    platform: Platform,
    ready: Callable[[str], None],
    introduce: Callable[[str], None],
) -> None:
    """`introduce` gets each keeper's address, which needs ether, before any transaction."""
    listener = Listener(config.listen)
    url = listener.url
    with running(config, platform) as keepers:
        for keeper in keepers:
            introduce(keeper.address)
            keeper.introduce()  # a platform that can't attest stops the start
        watch = Watch(keepers[0].host, keepers)
        # It serves while it reads a long history, and while its operator funds its new address.
        if not (watch.catch_up(_START_SECONDS) and _announced(keepers, url)):
            watch.until_done(partial(announce, keepers, url))
        watch.start()
        try:
            ready(url)
            listener.serve(http.app(keepers), watch.is_idle)
        finally:
            watch.stop()
