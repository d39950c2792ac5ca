import json

import pytest

from privacyguard.trusted.errors import PolicyError, UnavailableError
from privacyguard.trusted.protocol.encoding import keccak
from privacyguard.trusted.wire.keeper_messages import Rejecting
from tests.support.steps import Offer, Steps, ask, refused


def is_out(job):
    """After the keeper's chores, whether the node has seen the share in any call."""
    assert job.service.watch.tick()
    return job.share.hex() in json.dumps(job.world.calls)


def committed(consumer, offer):
    job = Steps(consumer, offer).load().request()
    job.commit(keccak(job.share))
    return job


def test_the_share_is_out_only_after_the_commitment_and_opens_the_result(offer, consumer):
    job = Steps(consumer, offer).load().request()
    outcome = job.compute()
    assert not is_out(job)
    job.commit(outcome.receipt.share_hashes[0])
    assert is_out(job)
    assert job.escrow.state == "completed"
    assert "result.json" in job.open(outcome, job.escrow.share)


def test_keeper_keeps_its_share_when_the_hash_is_wrong_and_refunds(offer, consumer):
    job = Steps(consumer, offer).load().request()
    job.commit(keccak(b"wrong"))
    job.reject()
    assert job.escrow.state == "refunded"
    assert not is_out(job)


def test_keeper_keeps_both_shares_when_the_hash_is_of_another_run(offer, consumer):
    job = Steps(consumer, offer).load().request()
    first = job.share
    job.load().commit(keccak(first))
    assert not is_out(job)
    assert first.hex() not in json.dumps(job.world.calls)


def test_keeper_keeps_its_share_until_the_commitment_is_confirmed(stage, careful, consumer):
    assert careful.service.watch.tick()  # a refund of an earlier test's request would add a block
    job = committed(consumer, careful)
    for _ in range(2):
        assert not is_out(job)
        stage.rpc.call("evm_mine")
    assert is_out(job)


def test_keeper_keeps_its_share_when_the_head_shows_a_refund(stage, careful, consumer):
    job = committed(consumer, careful)
    stage.rpc.call("evm_mine")
    keeper = careful.service.keeper
    assert keeper.sender.mine(keeper.market.reject([job.escrow.request]), 200_000).succeeded
    assert not is_out(job)


def test_keeper_keeps_its_share_near_the_deadline(stage, offer, consumer):
    job = committed(consumer, offer)
    stage.skip(offer.terms.timeout - stage.file.chain.margin)
    assert not is_out(job)


def stall(stage, monkeypatch, seconds):
    """The time passes after the keeper has chosen what to reveal, and before it does."""
    keeper = stage.broker.keeper

    def slow(gas):
        monkeypatch.undo()
        stage.skip(seconds)
        with keeper.index.read():
            return keeper.sender.can_afford(gas)

    monkeypatch.setattr(keeper.sender, "can_afford", slow)


def test_keeper_keeps_its_share_when_the_deadline_draws_near_meanwhile(
    stage, offer, consumer, monkeypatch
):
    job = committed(consumer, offer)
    stall(stage, monkeypatch, offer.terms.timeout - stage.file.chain.margin)
    assert not is_out(job)


def test_a_share_that_is_out_is_not_sent_again_after_the_deadline(
    stage, offer, consumer, monkeypatch
):
    def lost(*_):
        raise UnavailableError("The node doesn't answer.")

    job, watch = committed(consumer, offer), stage.broker.watch
    with monkeypatch.context() as patch:
        patch.setattr(stage.broker.keeper.sender, "mine", lost)
        assert not watch.tick()
    stall(stage, monkeypatch, offer.terms.timeout)
    before = len(stage.calls)
    assert watch.tick()
    assert watch.tick()
    assert watch.is_idle()
    assert job.share.hex() not in json.dumps(stage.calls[before:])


def test_keeper_keeps_its_share_while_it_cannot_pay_for_gas(stage, offer, consumer, monkeypatch):
    job = committed(consumer, offer)
    with monkeypatch.context() as patch:
        patch.setattr(stage.broker.keeper.market.rpc, "balance", lambda _: 1)
        assert not is_out(job)
    assert is_out(job)


def test_a_share_that_is_out_is_sent_again_inside_the_margin(stage, owner, consumer, monkeypatch):
    def lost(*_):
        raise UnavailableError("The node doesn't answer.")

    offer = Offer(stage, stage.broker, owner)
    job = committed(consumer, offer)
    with monkeypatch.context() as patch:
        patch.setattr(stage.broker.keeper.sender, "mine", lost)
        assert not stage.broker.watch.tick()
    stage.skip(offer.terms.timeout - stage.file.chain.margin)
    stage.broker.watch.tick()
    assert job.escrow.state == "completed"


def test_a_right_commitment_is_not_rejected(offer, consumer):
    with refused("committed"):
        committed(consumer, offer).reject()


def test_leave_to_reject_is_void_after_a_commitment(stage, offer, consumer):
    job = Steps(consumer, offer).load().request()
    permit = ask(stage.broker, consumer, "reject", Rejecting(job=job.job.hash))
    job.commit(keccak(job.share))
    with pytest.raises(PolicyError, match="keeper"):
        consumer._signer.send(job.market.reject([job.escrow.request], permit.signature))
    assert job.escrow.state == "committed"


def test_only_its_consumer_has_a_job_rejected(stage, offer, owner, consumer):
    job = Steps(consumer, offer).request()
    with refused("not-confirmed"):
        ask(stage.broker, owner, "reject", Rejecting(job=job.job.hash))
