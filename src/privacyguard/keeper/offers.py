"""A keeper's consent to an offer, the offer's program, and its closing."""

from privacyguard import limits
from privacyguard.errors import InputError, PolicyError
from privacyguard.keeper.core import Keeper
from privacyguard.programs.bundle import Bundle
from privacyguard.programs.catalogue import builtins
from privacyguard.protocol import rules, signing
from privacyguard.protocol.document import Document
from privacyguard.protocol.encoding import canonical
from privacyguard.store import program_name
from privacyguard.wire.keeper_messages import Closing, Permit, ProgramQuery, Proposal


def consent(keeper: Keeper, publisher: str, proposal: Proposal) -> Permit:
    terms, bundle, tariff = proposal.terms, proposal.bundle, keeper.tariff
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
    _check_operation(Document.of(terms, proposal.document), bundle)
    keeper.host.store.put(program_name(bundle.digest), bundle.encode())
    return Permit(signature=keeper.sign(signing.consent(terms.id, publisher)))


def _check_operation(document: Document, bundle: Bundle) -> None:
    operation = document.operation
    if (operation.program, operation.name) != (bundle.digest, bundle.manifest.name):
        raise PolicyError("This is not the program that the policy names.", code="other-program")
    if bundle.digest not in {known.digest for known in builtins().values()}:
        raise PolicyError("This keeper takes only built-in programs. Use one.", code="no-sandbox")
    fixed = bundle.manifest.check_fixed(operation.params, document.table.columns)
    if canonical(fixed) != canonical(operation.params):
        raise InputError("The policy must spell out each parameter that is the owner's alone.")


def program(keeper: Keeper, _: str, query: ProgramQuery) -> Bundle:
    with keeper.index.read() as ledger:
        digest = keeper.listing(ledger, query.terms).document.operation.program
    stored = b"".join(keeper.host.store.read(program_name(digest), 8 * limits.BUNDLE_BYTES))
    return Bundle.decode(stored, "The stored program")


def close(keeper: Keeper, sender: str, closing: Closing) -> Permit:
    with keeper.index.read() as ledger:
        listing = keeper.listing(ledger, closing.terms)
    rules.check_publisher(listing, sender)
    return Permit(signature=keeper.sign(signing.close(closing.terms)))
