import pytest

from harness.market import Bench, InProcessRpc


@pytest.fixture(scope="module")
def bench():
    return Bench(InProcessRpc())


@pytest.fixture
def intercept(bench, monkeypatch):
    """Stands between the bench and its node for one method. Returns the params seen there."""

    def install(method, before=lambda *params: None):
        seen, call = [], bench.rpc.call

        def through(name, *params):
            if name == method:
                seen.append(params)
                before(*params)
            return call(name, *params)

        monkeypatch.setattr(bench.rpc, "call", through)
        return seen

    return install
