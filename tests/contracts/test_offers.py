from dataclasses import replace

import pytest

from harness.market import FEE, PRICE
from privacyguard.trusted import limits
from privacyguard.trusted.protocol import signing
from privacyguard.trusted.protocol.encoding import NO_ADDRESS
from privacyguard.trusted.protocol.signing import Domain


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"fee": PRICE}, None),
        ({"fee": PRICE + 1}, "fee above price"),
        ({"payee": NO_ADDRESS}, "fee without payee"),
        ({"payee": NO_ADDRESS, "fee": 0}, None),
        ({"expires": 1}, "offer expired"),
        ({"timeout": limits.MIN_TIMEOUT - 1}, "timeout out of bounds"),
        ({"timeout": limits.MIN_TIMEOUT}, None),
        ({"timeout": limits.MAX_TIMEOUT}, None),
        ({"timeout": limits.MAX_TIMEOUT + 1}, "timeout out of bounds"),
        ({"document": bytes(32)}, "other document"),
    ],
)
def test_terms_are_checked_at_opening(bench, changes, reason):
    assert bench.refusal(bench.publisher, bench.opening(bench.draft(**changes))) == reason


def test_the_consumers_shown_are_those_enforced(bench, stranger):
    for shown in ((), (stranger.address,), (bench.consumer.address, stranger.address)):
        call = bench.opening(replace(bench.draft(), consumers=shown))
        assert bench.refusal(bench.publisher, call) == "other consumers"


def test_an_offer_needs_its_keepers_consent_for_this_publisher(bench, stranger):
    draft = bench.draft()
    assert bench.refusal(bench.publisher, bench.opening(draft, stranger)) == "no consent"
    assert bench.refusal(stranger, bench.opening(draft)) == "no consent"


def test_consent_binds_the_terms_the_chain_and_the_market(bench, stranger):
    draft, here = bench.draft(), bench.market.domain
    for domain, terms in (
        (here, draft.terms.replace(price=PRICE + 1)),
        (Domain(here.chain_id + 1, here.market), draft.terms),
        (Domain(here.chain_id, stranger.address), draft.terms),
    ):
        consent = bench.keeper.sign(domain, signing.consent(terms.id, bench.publisher.address))
        call = bench.market.open(draft.terms, consent, draft.consumers, draft.raw_document)
        assert bench.refusal(bench.publisher, call) == "no consent"


def test_a_void_signature_is_not_the_zero_addresss_consent(bench):
    draft = bench.draft(keeper=NO_ADDRESS)
    call = bench.market.open(draft.terms, bytes(65), draft.consumers, draft.raw_document)
    assert bench.refusal(bench.publisher, call) == "no consent"


def test_no_second_offer_has_the_same_terms_even_after_closing(bench):
    listing = bench.open()
    assert bench.refusal(bench.publisher, bench.opening(listing)) == "offer exists"
    bench.send(bench.keeper, bench.market.close(listing.terms))
    assert bench.refusal(bench.publisher, bench.opening(listing)) == "offer exists"


def test_closing_takes_the_keeper_or_its_signature(bench, stranger):
    listing = bench.open()
    statement = signing.close(listing.terms.id)
    for signature in (
        b"",
        bench.sign(bench.publisher, statement),
        bench.sign(bench.keeper, signing.close(bench.draft().terms.id)),
    ):
        call = bench.market.close(listing.terms, signature)
        assert bench.refusal(bench.publisher, call) == "not the keeper"
    call = bench.market.close(listing.terms, bench.sign(bench.keeper, statement))
    bench.send(stranger, call)
    assert bench.ledger.listings[listing.terms.id].closed
    assert bench.refusal(stranger, call) == "offer not open"


def test_terms_that_were_never_opened_take_no_calls(bench):
    draft = bench.draft()
    assert bench.refusal(bench.keeper, bench.market.close(draft.terms)) == "offer not open"
    assert bench.refusal(bench.consumer, bench.asking(draft)) == "offer not open"


@pytest.mark.parametrize("reason", ["offer not open", "keeper retired", "offer expired"])
def test_an_ended_offer_takes_nothing_new_and_honours_its_open_request(bench, reason):
    keeper, owner = bench.account(), bench.account()
    listing = bench.open(keeper, expires=bench.now + 600)
    dataset = bench.register(listing, owner, keeper=keeper)
    ticket = bench.request(listing)
    if reason == "offer expired":
        bench.skip(600)
    elif reason == "keeper retired":
        bench.send(keeper, bench.market.retire())
    else:
        bench.send(keeper, bench.market.close(listing.terms))

    enrolment = bench.enrolment(listing, owner.address)
    confirmation = bench.sign(keeper, signing.confirm(enrolment))
    register = bench.market.register(listing.terms, enrolment, confirmation)
    assert bench.refusal(owner, register) == reason
    assert bench.refusal(keeper, bench.market.confirm(listing.terms, [])) == reason
    assert bench.refusal(bench.consumer, bench.asking(listing)) == reason
    bench.complete(bench.commit(ticket))
    assert bench.withdraw(owner.address, dataset) == PRICE - FEE


def test_a_retired_keeper_opens_no_offer(bench):
    keeper = bench.account()
    bench.send(keeper, bench.market.retire())
    call = bench.opening(bench.draft(keeper=keeper.address), keeper)
    assert bench.refusal(bench.publisher, call) == "keeper retired"
