"""Whose messages a keeper takes, and which offers it consents to."""

import pytest

from privacyguard.client.programs.catalogue import builtins
from privacyguard.trusted.errors import UnavailableError
from privacyguard.trusted.protocol import sealing
from privacyguard.trusted.protocol.encoding import keccak
from privacyguard.trusted.store import program_name
from privacyguard.trusted.wire.envelope import Signed
from privacyguard.trusted.wire.keeper_messages import (
    Closing,
    Deposit,
    Permit,
    ProgramQuery,
    Proposal,
)
from tests.support.steps import ask, post, refused


def propose(offer, bundle=None, operation=None, **terms):
    document = offer.listing.document
    document = document.replace(operation=document.operation.replace(**operation or {}))
    terms |= {"document": keccak(document.encode()), "operation": document.operation_hash}
    proposal = Proposal(
        terms=offer.terms.replace(**terms),
        document=document.encode(),
        bundle=bundle or builtins()["aggregate"],
    )
    return ask(offer.service, offer.owner, "consent", proposal)


@pytest.mark.parametrize(
    ("terms", "code"),
    [
        ({"fee": 0}, "other-fee"),
        ({"payee": "0x" + "11" * 20}, "other-fee"),
        ({"keeper": "0x" + "11" * 20}, "other-fee"),
        ({"timeout": 59}, "timeout-too-short"),
    ],
)
def test_no_consent_to_terms_that_the_keeper_cannot_keep(offer, terms, code):
    with refused(code):
        propose(offer, **terms)


def test_no_consent_without_the_program_that_the_policy_names(offer):
    with refused("other-program"):
        propose(offer, builtins()["train-mlp"])


def test_no_consent_to_a_program_under_another_name(offer):
    with refused("other-program"):
        propose(offer, operation={"name": "describe"})


def test_no_consent_to_a_price_below_the_least_fee(offer, monkeypatch):
    keeper, fee = offer.service.keeper, offer.terms.price + 1
    monkeypatch.setattr(keeper, "tariff", keeper.tariff.replace(min_fee=fee))
    with refused("fee-above-price"):
        propose(offer, fee=fee)


def test_an_agent_consents_to_no_offer_but_its_owners(offer, consumer, monkeypatch):
    monkeypatch.setattr(offer.service.keeper, "owner", consumer.address)
    with refused("not-admitted"):
        propose(offer)


def test_a_retired_keeper_consents_to_no_offer(offer, monkeypatch):
    keeper = offer.service.keeper
    monkeypatch.setattr(keeper, "config", keeper.config.replace(retire=True))
    with refused("closed", "retired"):
        propose(offer)


def test_an_offer_that_is_on_no_chain_has_no_program(offer):
    with refused("not-confirmed", "offer"):
        ask(offer.service, offer.owner, "program", ProgramQuery(terms=bytes(32)))


def test_a_store_that_is_down_is_not_taken_for_a_lost_program(offer, monkeypatch):
    def down(*_):
        raise UnavailableError("The store doesn't answer.")

    monkeypatch.setattr(offer.service.keeper.host.store, "read", down)
    with refused("unavailable", "store doesn't answer"):
        ask(offer.service, offer.owner, "program", ProgramQuery(terms=offer.terms.id))


def test_a_custom_program_is_not_stored_until_an_offer_names_it(offer):
    bundle = builtins()["aggregate"].replace(files=builtins()["aggregate"].files | {"x.py": ""})
    propose(offer, bundle, {"program": bundle.digest})
    with refused("other-program"):
        ask(offer.service, offer.owner, "deposit", Deposit(terms=offer.terms.id, bundle=bundle))
    with refused("missing-object"):
        offer.service.keeper.host.store.check(program_name(bundle.digest))


def test_no_consent_while_an_owners_parameter_is_left_open(offer):
    with refused("bad-input", "spell out"):
        propose(offer, operation={"params": {}})


def test_only_the_publisher_has_an_offer_closed(offer, consumer):
    with refused("not-publisher"):
        ask(offer.service, consumer, "close", Closing(terms=offer.terms.id))


@pytest.mark.parametrize("defect", ["signer", "kind", "market", "no signature"])
def test_a_message_is_signed_by_its_sender_as_its_kind_for_this_market(offer, consumer, defect):
    keeper, key, closing = offer.service.keeper, offer.owner._signer.key, Closing(terms=bytes(32))
    domain, chain = keeper.market.domain, keeper.config.chain
    signed = {
        "signer": Signed.by(consumer._signer.key, domain, closing).replace(sender=key.address),
        "kind": Signed.by(key, domain, ProgramQuery(terms=closing.terms)),
        "market": Signed.by(key, chain.replace(market=key.address).domain, closing),
        "no signature": Signed.by(key, domain, closing).replace(signature=b""),
    }[defect]
    sealed = sealing.seal(keeper._opening_key.public, "keeper", signed.encode())
    with refused("bad-signature"):
        post(offer.service, "close", sealed, Permit)


@pytest.mark.parametrize(
    "path", ["consent", "deposit", "program", "close", "enrol", "grant", "reject"]
)
def test_a_malformed_message_gets_a_clear_error(stage, path):
    with refused("cannot-open"):
        post(stage.broker, path, b"not sealed", Permit)
    sealed = sealing.seal(stage.broker.keeper._opening_key.public, "keeper", b"[" * 10_000)
    with refused("bad-input", "The message is not valid"):
        post(stage.broker, path, sealed, Permit)
