"""Subsets, jobs over several offers, and parties that turn on each other in mid-job."""

from dataclasses import replace

import pytest

from harness.market import FEE, PRICE, TIMEOUT
from privacyguard.trusted.protocol import signing

NET = PRICE - FEE


def ordering(bench, *orders):
    return bench.market.request(bytes(32), bench.consumer.address, orders, 10 * PRICE)


def in_order(*listings):
    return sorted(listings, key=lambda listing: listing.terms.id)


def uses_paid(bench, *datasets):
    return [bench.withdraw(dataset.owner, dataset) / NET for dataset in datasets]


def test_a_subset_names_active_datasets_of_its_offer_once_each(bench):
    listing, datasets = bench.stocked(2, allow_subsets=True)
    whole, [foreign] = bench.stocked()
    low, high = sorted(dataset.id for dataset in datasets)
    for order, reason in (
        ((listing, [low, low]), "datasets not increasing"),
        ((listing, [low, high, low]), "datasets not increasing"),
        ((listing, [foreign.id]), "dataset not active"),
        ((whole, [foreign.id]), "no subsets"),
        ((listing, [low, high]), None),
    ):
        assert bench.refusal(bench.consumer, ordering(bench, order)) == reason


def test_a_subset_pays_its_own_datasets_even_one_revoked_meanwhile(bench):
    listing, [left_out, chosen] = bench.stocked(2, allow_subsets=True)
    owner = bench.account()
    leaver = bench.register(listing, owner)
    ticket = bench.commit(bench.request(listing, subset=[chosen, leaver]))
    bench.send(owner, bench.market.revoke(leaver))
    [escrow] = bench.escrows(ticket)
    for subset in ((), escrow.subset[:1], (escrow.subset[0], left_out.id), escrow.subset * 2):
        call = bench.market.complete([(replace(escrow, subset=subset), ticket.shares[0])])
        assert bench.refusal(bench.keeper, call) == "other datasets"
    bench.complete(ticket)
    assert uses_paid(bench, left_out, chosen, leaver) == [0, 1, 1]
    again = ordering(bench, (listing, [leaver.id]))
    assert bench.refusal(bench.consumer, again) == "dataset not active"


def test_offers_combine_only_if_each_allows_it_and_each_is_named_once(bench):
    first, second = in_order(*(bench.stocked(allow_combining=True)[0] for _ in range(2)))
    for listings, reason in (
        ((first, first), "offers not increasing"),
        ((second, first), "offers not increasing"),
        (in_order(first, bench.stocked()[0]), "no combining"),
        ((first, second), None),
    ):
        call = ordering(bench, *((listing, []) for listing in listings))
        assert bench.refusal(bench.consumer, call) == reason


def test_no_job_has_both_a_dataset_and_its_replacement_in_another_offer(bench):
    listings = [bench.stocked(allow_combining=True)[0] for _ in range(2)]
    owner = bench.account()
    old = bench.register(listings[0], owner)
    before = bench.request(*listings)
    new = bench.register(listings[1], owner, replaces=old)
    bench.job(*listings)
    bench.job(*listings)
    bench.complete(bench.commit(before))
    assert uses_paid(bench, old, new) == [1, 2]


@pytest.mark.parametrize("first", [0, 1])
def test_completing_one_share_of_a_pending_reveal_stops_no_other_payment(bench, first):
    stocks = [bench.stocked(2, allow_combining=True, allow_subsets=True) for _ in range(2)]
    chosen, others = zip(*(datasets for _, datasets in stocks), strict=True)
    ticket = bench.commit(bench.request(*(listing for listing, _ in stocks), subset=chosen))
    pending = bench.completing(ticket)
    seen = bench.escrows(ticket)[first], ticket.shares[first]
    bench.send(bench.consumer, bench.market.complete([seen]))
    bench.send(bench.keeper, pending)
    assert uses_paid(bench, *chosen, *others) == [1, 1, 0, 0]


@pytest.mark.parametrize("ending", ["cancel", "reject"])
def test_a_consumer_who_keeps_one_offer_and_withholds_its_share_still_pays_the_rest(bench, ending):
    consumer = bench.account()
    honest, [dataset] = bench.stocked(consumers=[], allow_combining=True)
    own = bench.open(consumer, consumers=[], allow_combining=True)
    [unsold], _ = bench.confirm(own, [bench.key()], consumer)
    ticket = bench.commit(bench.request(honest, own, consumer=consumer))
    pairs = zip(bench.escrows(ticket), ticket.shares, strict=True)
    reveals = {escrow.request.terms: (escrow, share) for escrow, share in pairs}
    theirs, hers = (reveals[listing.terms.id][0].request for listing in (honest, own))

    for requests in ([theirs], [hers, theirs]):
        call = bench.market.reject(requests, bench.sign(consumer, signing.reject(requests)))
        assert bench.refusal(consumer, call) == "not the keeper"
    bench.send(bench.keeper, bench.market.complete([reveals[honest.terms.id]]))
    assert bench.refusal(consumer, bench.market.cancel([hers])) == "not overdue"
    if ending == "cancel":
        bench.skip(TIMEOUT)
    bench.send(consumer, getattr(bench.market, ending)([hers]))

    late = bench.market.complete([reveals[own.terms.id]])
    assert bench.refusal(consumer, late) == "request not open"
    assert uses_paid(bench, dataset, unsold) == [1, 0]
    assert bench.withdraw(consumer.address) == PRICE
