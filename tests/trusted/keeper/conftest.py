from copy import copy
from itertools import count
from types import SimpleNamespace

import pytest

from harness.world import World, rows
from privacyguard.trusted.protocol import signing
from privacyguard.trusted.protocol.encoding import keccak
from privacyguard.trusted.protocol.structs import Enrolment
from privacyguard.trusted.wire.keeper_messages import Enrolling, Revoking
from tests.support.mocks import deploy_wallet
from tests.support.steps import Offer, Steps, ask, parquet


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


class Brokerage(Offer):
    """A broker of its own, which acts only at `tick`, with one offer."""

    def __init__(self, world, owner, settings, terms):
        self.settings = {"name": f"brokerage-{len(world.calls)}", "watching": False} | settings
        super().__init__(world, world.start_keeper(**self.settings), owner, **terms)
        self._starts = count(100, 20)

    @property
    def keeper(self):
        return self.service.keeper

    @property
    def sent(self):
        """How many transactions the broker has ever sent."""
        return self.world.rpc.number("eth_getTransactionCount", self.keeper.address, "latest")

    def tick(self, times=1):
        """Returns how many transactions that took."""
        before = self.sent
        for _ in range(times):
            assert self.service.watch.tick()
        return self.sent - before

    def restart(self, **changes):
        self.service.stop()
        self.settings |= changes
        self.service = self.world.start_keeper(**self.settings)

    def hold(self, owner):
        theirs = copy(self)
        theirs.owner = owner
        return theirs.upload(*theirs.encrypt(parquet(rows(start=next(self._starts)))))

    def sign_up(self, owner, dataset=None, seconds=3600):
        dataset = dataset or self.hold(owner)
        enrolment = Enrolment(dataset=dataset, valid_until=self.keeper.index.now + seconds)
        signature = owner._signer.key.sign(self.keeper.market.domain, signing.enrol(enrolment))
        ask(self.service, owner, "enrol", Enrolling(enrolment=enrolment, signature=signature))
        return dataset

    def sign_out(self, owner, dataset):
        signature = owner._signer.key.sign(self.keeper.market.domain, signing.revoke(dataset.id))
        ask(self.service, owner, "revoke", Revoking(dataset=dataset, signature=signature))

    def commit(self, consumer):
        job = Steps(consumer, self).load().request()
        job.commit(keccak(job.share))
        return job

    def active(self):
        return set(self.world.ledger.listings[self.terms.id].active()) - {self.dataset}


@pytest.fixture
def brokerage(stage, owner):
    made = []

    def make(terms=(), **settings):
        made.append(Brokerage(stage, owner, settings, dict(terms)))
        return made[-1]

    yield make
    for each in made:
        each.service.stop()


@pytest.fixture
def wallet(stage):
    """`wallet()` is an owner whose account is an ERC-1271 contract."""

    def make(deploy=deploy_wallet):
        owner = stage.owner(funded=False)
        key = owner._signer.key
        address = owner.address = owner._signer.address = deploy(stage.rpc, key.address)
        owner._signer.key = SimpleNamespace(address=address, sign=key.sign)
        return owner

    return make
