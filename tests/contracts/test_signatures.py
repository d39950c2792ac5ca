"""Replayed signatures, and those of ERC-1271 wallets."""

import pytest

from harness.market import FEE, PRICE, Bench
from privacyguard.trusted.chain.rpc import NodeError
from privacyguard.trusted.protocol import signing
from privacyguard.trusted.protocol.encoding import to_hex
from privacyguard.trusted.protocol.signing import Domain
from tests.support import mocks


def enrols(bench, listing, enrolment, signature):
    bench.send(bench.keeper, bench.market.confirm(listing.terms, [(enrolment, signature)]))
    return enrolment.dataset in bench.ledger.listings[listing.terms.id].active()


def revokes(bench, dataset, signature):
    bench.send(bench.publisher, bench.market.revoke_signed([(dataset, signature)]))
    return bench.market.is_revoked(dataset)


def test_an_enrolment_is_void_at_another_offer_or_with_other_words(bench):
    (listing, _), cheaper, owner = bench.stocked(), bench.open(price=FEE), bench.key()
    [old], _ = bench.confirm(listing, [owner])
    enrolment = bench.enrolment(listing, owner.address)
    signature = bench.sign(owner, signing.enrol(enrolment))
    moved = enrolment.replace(dataset=enrolment.dataset.replace(terms=cheaper.terms.id))
    assert not enrols(bench, cheaper, moved, signature)
    assert not enrols(bench, listing, enrolment.replace(replaces=old), signature)
    assert not enrols(bench, listing, enrolment.replace(valid_until=2**63), signature)
    assert not enrols(bench, listing, enrolment, bench.sign(owner, signing.confirm(enrolment)))
    assert enrols(bench, listing, enrolment, signature)


def test_an_owners_signatures_are_void_at_another_market_or_chain(bench):
    listing, owner, here = bench.open(), bench.key(), bench.market.domain
    elsewhere = Bench(bench.rpc, seed=2).market.domain, Domain(here.chain_id + 1, here.market)
    enrolment = bench.enrolment(listing, owner.address)
    for domain in (*elsewhere, here):
        signature = owner.sign(domain, signing.enrol(enrolment))
        assert enrols(bench, listing, enrolment, signature) == (domain == here)
    for domain in (*elsewhere, here):
        signature = owner.sign(domain, signing.revoke(enrolment.dataset.id))
        assert revokes(bench, enrolment.dataset, signature) == (domain == here)


def test_an_enrolment_cannot_be_replayed_after_a_revocation(bench):
    listing, owner = bench.open(), bench.key()
    enrolment = bench.enrolment(listing, owner.address)
    signature = bench.sign(owner, signing.enrol(enrolment))
    assert enrols(bench, listing, enrolment, signature)
    revocation = bench.sign(owner, signing.revoke(enrolment.dataset.id))
    assert revokes(bench, enrolment.dataset, revocation)
    assert not enrols(bench, listing, enrolment, signature)
    assert bench.refusal(bench.consumer, bench.asking(listing)) == "no datasets"
    assert not revokes(bench, bench.confirm(listing, [owner])[0][0], revocation)


def test_a_wallet_joins_earns_and_revokes_by_its_signer_alone(bench):
    listing, signer = bench.open(), bench.key()
    wallet = mocks.deploy_wallet(bench.rpc, signer.address)
    enrolment = bench.enrolment(listing, wallet)
    statement, dataset = signing.enrol(enrolment), enrolment.dataset
    assert not enrols(bench, listing, enrolment, bench.sign(bench.keeper, statement))
    assert not enrols(bench, listing, enrolment, b"")
    assert enrols(bench, listing, enrolment, bench.sign(signer, statement))
    bench.job(listing)
    assert not revokes(bench, dataset, bench.sign(bench.keeper, signing.revoke(dataset.id)))
    assert revokes(bench, dataset, bench.sign(signer, signing.revoke(dataset.id)))
    assert bench.withdraw(wallet, dataset) == PRICE - FEE == bench.rpc.balance(wallet)


def test_a_wallet_that_burns_its_gas_spoils_no_batch(bench):
    listing, owner = bench.open(), bench.key()
    burner = bench.enrolment(listing, mocks.Recipient(bench.rpc).address)
    honest = bench.enrolment(listing, owner.address)
    batch = [(burner, b""), (honest, bench.sign(owner, signing.enrol(honest)))]
    receipt = bench.send(bench.keeper, bench.market.confirm(listing.terms, batch))
    assert bench.ledger.listings[listing.terms.id].active() == [honest.dataset]
    assert 400_000 < receipt.gas < 520_000


def test_a_sender_cannot_starve_a_wallet_into_a_no(bench):
    listing, signer = bench.open(), bench.key()
    dataset = bench.enrolment(listing, mocks.deploy_wallet(bench.rpc, signer.address)).dataset
    call = bench.market.revoke_signed([(dataset, bench.sign(signer, signing.revoke(dataset.id)))])
    with pytest.raises(NodeError, match="too little gas"):
        bench.rpc.call("eth_call", {"to": call.to, "data": to_hex(call.data), "gas": hex(400_000)})
