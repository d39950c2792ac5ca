import pytest

from tests.support.steps import Offer
from tests.support.world import World


@pytest.fixture(scope="session")
def stage(tmp_path_factory):
    """A world whose clock tests may move on, and whose broker acts only at `watch.tick()`."""
    with World(tmp_path_factory.mktemp("stage")) as world:
        world.broker.watch.stop()
        yield world


@pytest.fixture(scope="session")
def owner(stage):
    return stage.owner()


@pytest.fixture(scope="session")
def consumer(stage):
    return stage.consumer()


@pytest.fixture(scope="module")
def offer(stage, owner):
    return Offer(stage, stage.broker, owner, min_rows=10)


@pytest.fixture(scope="session")
def careful(stage, owner):
    """An offer whose keeper acts on a block only when two more lie on it."""
    chain = stage.file.chain.replace(confirmations=2).model_dump(mode="json")
    service = stage.start_keeper(watching=False, chain=chain)
    index, sync = service.keeper.index, service.keeper.index._sync

    def mine_first():
        stage.rpc.call("evm_mine")
        stage.rpc.call("evm_mine")
        sync()

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(index, "_sync", mine_first)
        return Offer(stage, service, owner)
