import pytest

from harness.market import Bench, InProcessRpc
from privacyguard.trusted.chain.rpc import Rpc
from tests.support.needs import anvil


@pytest.fixture(scope="session")
def anvil_rpc():
    with anvil() as url:
        yield Rpc(url)


@pytest.fixture(scope="session", params=["embedded", "anvil"])
def rpc(request):
    return request.getfixturevalue("anvil_rpc") if request.param == "anvil" else InProcessRpc()


@pytest.fixture(scope="session")
def bench(rpc):
    """Shared, so a test opens its own offers, and compares balances before and after."""
    return Bench(rpc, seed="shared")  # other benches on this chain fund the default seed's keys


@pytest.fixture(scope="session")
def stranger(bench):
    return bench.account()
