import pytest

from tests.support.market import Bench, InProcessRpc


@pytest.fixture(scope="session")
def rpc():
    return InProcessRpc()


@pytest.fixture(scope="session")
def bench(rpc):
    """Shared, so a test opens its own offers, and compares balances before and after."""
    return Bench(rpc)


@pytest.fixture(scope="session")
def stranger(bench):
    return bench.account()
