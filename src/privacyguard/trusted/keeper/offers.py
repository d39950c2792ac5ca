"""A keeper's consent to an offer, the offer's program, and its closing."""

from collections.abc import Sequence

from privacyguard.trusted import limits
from privacyguard.trusted.bundles.admission import fixed_params
from privacyguard.trusted.bundles.bundle import Bundle
from privacyguard.trusted.bundles.released import is_builtin
from privacyguard.trusted.errors import InputError, PolicyError, PrivacyGuardError
from privacyguard.trusted.keeper.core import Keeper
from privacyguard.trusted.protocol import rules, signing
from privacyguard.trusted.protocol.document import Document, Operation
from privacyguard.trusted.protocol.encoding import canonical
from privacyguard.trusted.store import program_name
from privacyguard.trusted.wire.keeper_messages import (
    Closing,
    Deposit,
    Permit,
    ProgramQuery,
    Proposal,
)


def consent(keeper: Keeper, publisher: str, proposal: Proposal) -> Permit:
    terms, tariff = proposal.terms, keeper.tariff
    document = Document.of(terms, proposal.document)
    if not _proposes(keeper, publisher, document):
        keeper.check_admitted(publisher)
    if keeper.config.retire:
        raise PolicyError("This keeper has retired. Use another.", code="closed")
    fee = tariff.fee(terms.price)
    if (terms.keeper, terms.payee, terms.fee) != (keeper.address, tariff.payee, fee):
        raise PolicyError(
            "These terms name another keeper or another fee. Publish again.", code="other-fee"
        )
    rules.check_fee(fee, terms.price, keeper.market.currency)
    rules.check_timeout(terms.timeout, keeper.settings.chain)
    bundles = (proposal.bundle, *(proposal.further or ()))
    for operation in document.operations:
        bundle = _program_of(operation, bundles)
        fixed = fixed_params(bundle, operation.params, document.shape, terms.max_uses)
        if canonical(fixed) != canonical(operation.params):
            raise InputError("The policy must spell out each parameter that is the owner's alone.")
    for bundle in bundles:
        if is_builtin(bundle.digest):
            keeper.host.store.put(program_name(bundle.digest), bundle.encode())
    keeper.host.busy.set()  # it may still have to announce itself
    return Permit(signature=keeper.sign(signing.consent(terms.id, publisher)))


def _proposes(keeper: Keeper, publisher: str, document: Document) -> bool:
    """Whoever may buy an offer here may ask its owners for more. Only they can add data."""
    if document.follows is None:
        return False
    with keeper.index.read() as ledger:
        followed = ledger.listings.get(document.follows)
    return (
        followed is not None
        and followed.terms.keeper == keeper.address
        and publisher in (followed.consumers or [publisher])
    )


def deposit(keeper: Keeper, _: str, message: Deposit) -> Permit:
    """Proposals are free, so a custom program is stored only once an offer on chain names it."""
    with keeper.index.read() as ledger:
        document = keeper.listing(ledger, message.terms).document
    same = (each for each in document.operations if each.program == message.bundle.digest)
    _program_of(next(same, document.operation), [message.bundle])
    keeper.host.store.put(program_name(message.bundle.digest), message.bundle.encode())
    return Permit(signature=b"")


def _program_of(operation: Operation, bundles: Sequence[Bundle]) -> Bundle:
    for bundle in bundles:
        if (operation.program, operation.name) == (bundle.digest, bundle.manifest.name):
            return bundle
    raise PolicyError("This is not the program that the policy names.", code="other-program")


def program(keeper: Keeper, _: str, query: ProgramQuery) -> Bundle:
    with keeper.index.read() as ledger:
        operations = keeper.listing(ledger, query.terms).document.operations
    if (query.operation or 0) >= len(operations):
        raise InputError("The offer has no such operation.")
    digest = operations[query.operation or 0].program
    try:
        stored = b"".join(keeper.host.store.read(program_name(digest), limits.BUNDLE_BYTES))
    except PrivacyGuardError as error:
        if error.code != "missing-object":
            raise
        raise PrivacyGuardError(
            "The keeper doesn't have this offer's program: its publishing was cut short, or the "
            "store has lost it. Publishing the same program again at this keeper mends that.",
            code=error.code,
        ) from None
    return Bundle.decode(stored, "The stored program")


def close(keeper: Keeper, sender: str, closing: Closing) -> Permit:
    with keeper.index.read() as ledger:
        listing = keeper.listing(ledger, closing.terms)
    rules.check_publisher(listing, sender)
    return Permit(signature=keeper.sign(signing.close(closing.terms)))
