"""Turning an owner's policy into the terms of an offer."""

from collections.abc import Sequence

from privacyguard.client.links import KeeperLink
from privacyguard.client.owner.policy import Policy, addresses_of
from privacyguard.client.signer import Signer
from privacyguard.trusted import limits
from privacyguard.trusted.errors import InputError
from privacyguard.trusted.protocol import merkle, rules, sealing
from privacyguard.trusted.protocol.document import Document, Operation
from privacyguard.trusted.protocol.encoding import keccak
from privacyguard.trusted.protocol.ledger import Listing
from privacyguard.trusted.protocol.shape import Shape
from privacyguard.trusted.protocol.structs import Terms
from privacyguard.trusted.protocol.units import parse_duration


def draft(
    signer: Signer,
    policy: Policy,
    operations: Sequence[Operation],
    shape: Shape,
    keeper: KeeperLink,
    *,
    joins: bool,
) -> Listing:
    """The offer as it will stand on chain, but for its number."""
    connection, tariff = signer.connection, keeper.introduction.tariff
    price = connection.market.currency.parse(policy.price)
    if price > limits.MAX_PRICE:
        raise InputError(f"The price is above the limit of {connection.show(limits.MAX_PRICE)}.")
    if policy.expires <= connection.now:
        raise InputError(f"The policy expired on {policy.expires:%Y-%m-%d}. Set a later date.")
    timeout = parse_duration(policy.timeout)
    rules.check_timeout(timeout, keeper.introduction.identity.settings.chain)
    rules.check_fee(tariff.fee(price), price, connection.market.currency)
    consumers = addresses_of(policy.consumers, "consumer", connection.keystore.address)
    owners = addresses_of(policy.owners, "owner", connection.keystore.address)
    if owners and joins:
        owners = tuple(sorted({*owners, signer.address}))
    if 0 < len(owners) < policy.min_owners:
        raise InputError(
            f"`min_owners` is {policy.min_owners}, and `owners` lists {len(owners)}, so no job "
            "could run. List more, or lower it."
        )
    newer: dict[str, object] = {
        "person": shape.person,
        "shared_ids": shape.shared_ids,
        "owners": owners or None,
    }
    newer |= {"further": tuple(operations[1:]) or None}
    keys = {
        "version": 2 if any(newer.values()) or operations[0].label else 1,
        "name": policy.name,
        "description": policy.description,
        "operation": operations[0],
        "schema": shape.table,
        "min_owners": policy.min_owners,
        "min_rows": policy.min_rows,
        "salt": sealing.new_secret(),
    }
    document = Document.parse(keys | newer, "The policy")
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
    return Listing(0, terms, signer.address, consumers, document.encode())
