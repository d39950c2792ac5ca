"""Turning an owner's policy into the terms of an offer."""

from privacyguard import limits
from privacyguard.client.actor import Actor
from privacyguard.client.links import KeeperLink
from privacyguard.client.policy import Policy, consumers_of
from privacyguard.errors import InputError
from privacyguard.programs.admission import fixed_params
from privacyguard.programs.bundle import Bundle
from privacyguard.protocol import merkle, rules, sealing
from privacyguard.protocol.document import Document, Operation
from privacyguard.protocol.encoding import keccak
from privacyguard.protocol.ledger import Listing
from privacyguard.protocol.schema import Schema
from privacyguard.protocol.structs import Terms
from privacyguard.protocol.units import parse_duration


def draft(
    actor: Actor, policy: Policy, bundle: Bundle, schema: Schema, keeper: KeeperLink
) -> Listing:
    """The offer as it will stand on chain, but for its number."""
    session, tariff = actor.session, keeper.introduction.tariff
    price = session.market.currency.parse(policy.price)
    if price > limits.MAX_PRICE:
        raise InputError(f"The price is above the limit of {session.show(limits.MAX_PRICE)}.")
    if policy.expires <= session.now:
        raise InputError(f"The policy expired on {policy.expires:%Y-%m-%d}. Set a later date.")
    timeout = parse_duration(policy.timeout)
    rules.check_timeout(timeout, keeper.introduction.identity.settings.chain)
    rules.check_fee(tariff.fee(price), price, session.market.currency)
    consumers = consumers_of(policy, session.keystore.address)
    document = Document(
        name=policy.name,
        description=policy.description,
        operation=Operation(
            name=bundle.manifest.name,
            program=bundle.digest,
            params=fixed_params(bundle.manifest, policy.operation.params, schema, policy.max_uses),
        ),
        table=schema,
        min_owners=policy.min_owners,
        min_rows=policy.min_rows,
        salt=sealing.new_secret(),
    )
    terms = Terms(
        keeper=keeper.address,
        payee=tariff.payee,
        operation=document.operation_hash,
        consumers=merkle.root(consumers),
        price=price,
        fee=tariff.fee(price),
        expires=int(policy.expires.timestamp()),
        timeout=timeout,
        max_uses=policy.max_uses or 0,
        allow_subsets=policy.allow_subsets,
        allow_combining=policy.allow_combining,
        document=keccak(document.encode()),
    )
    Document.of(terms, document.encode())
    return Listing(0, terms, actor.address, consumers, document.encode())
