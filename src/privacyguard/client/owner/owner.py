"""What an owner can do."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import TYPE_CHECKING

from privacyguard.client import views
from privacyguard.client.advice import with_advice
from privacyguard.client.arguments import check_callback, offer_number, one_or_more, wrong_type
from privacyguard.client.chain import proofs
from privacyguard.client.connection import by_prefix
from privacyguard.client.links import KeeperLink
from privacyguard.client.owner import supply, terms
from privacyguard.client.owner.policy import Policy, shape_of
from privacyguard.client.owner.reading import read, read_for
from privacyguard.client.owner.risks import risks_of
from privacyguard.client.owner.usage import usage_of
from privacyguard.client.party import Party
from privacyguard.client.programs.operations import operations_of
from privacyguard.client.programs.views import Program, program_view
from privacyguard.tables.options import ReadOptions
from privacyguard.trusted.attestation.verify import Verified
from privacyguard.trusted.bundles.admission import fixed_params
from privacyguard.trusted.bundles.bundle import Bundle
from privacyguard.trusted.bundles.released import is_builtin
from privacyguard.trusted.errors import InputError, PolicyError, PrivacyGuardError
from privacyguard.trusted.protocol import facts, rules
from privacyguard.trusted.protocol.ledger import Listing
from privacyguard.trusted.protocol.shape import Shape
from privacyguard.trusted.protocol.structs import Dataset
from privacyguard.trusted.protocol.units import short
from privacyguard.trusted.wire.keeper_messages import (
    Closing,
    Deposit,
    KeeperIdentity,
    Permit,
    Proposal,
)

if TYPE_CHECKING:
    from privacyguard.tables.reader import Reading, TableSource

# Is shown what she is about to agree to, and raises to decline.
Review = Callable[[views.Preview], None]


class _PreviewedError(Exception):
    """Stops the API at its review, before anything is sent."""


def preview_of(share: Callable[..., object]) -> views.Preview:
    """What `open`, `publish` or `join`, given all but its `review`, would show."""

    def stop(preview: views.Preview) -> None:
        raise _PreviewedError(preview)

    try:
        share(review=stop)
    except _PreviewedError as stopped:
        preview: views.Preview = stopped.args[0]
    return preview


class Owner(Party):
    def open(
        self, policy: Policy, *, keeper: str | None = None, review: Review | None = None
    ) -> views.Offer:
        """Opens an offer with no dataset, for owners to join."""
        _check(policy, keeper, review)
        if policy.table is None:
            raise InputError("An offer without a file needs a schema. Name one in the policy.")
        number, _ = self._publish(None, shape_of(policy, policy.table), policy, keeper, review)
        with self._connection.index.read(fresh=False) as ledger:
            return views.offer_view(ledger, ledger.numbered(number), self._connection.index.now)

    def publish(
        self,
        table: TableSource,
        policy: Policy,
        *,
        keeper: str | None = None,
        options: ReadOptions | None = None,
        review: Review | None = None,
    ) -> views.Dataset:
        """Opens an offer with this table in it, at the network's broker or the keeper's URL."""
        _check(policy, keeper, review)
        _, [dataset] = self._publish(*read_for(policy, table, options), policy, keeper, review)
        return dataset

    def join(
        self,
        offer: int,
        table: TableSource,
        *,
        replace: str | None = None,
        accept_program: str | Sequence[str] | None = None,
        options: ReadOptions | None = None,
        review: Review | None = None,
    ) -> views.Dataset:
        """Adds a table to an offer. `replace` names a dataset that leaves in the same moment.

        Each program that is not a built-in needs its digest in `accept_program`. Read it first,
        with `network.program(offer, operation=name)`.
        """
        check_callback("review", review)
        connection = self._connection
        if replace is not None:
            connection.index.check(proofs.datasets_of(self.address))
        with connection.index.checked(proofs.offers([offer_number(offer)])) as ledger:
            listing = ledger.numbered(offer_number(offer))
            rules.check_open(ledger, listing, connection.index.now)
            rules.check_may_join(listing, self.address)
            replaces = None if replace is None else self._mine(replace)
            if replaces and replaces.id in ledger.revoked:
                raise PolicyError(
                    f"Dataset {short(replaces.id)} is revoked already. Join without --replace.",
                    code="revoked",
                )
        keeper = connection.keeper_of(listing)
        verified = self._verify(keeper)
        document = listing.document
        bundles = [connection.program_of(listing, at) for at in range(len(document.operations))]
        _check_accepted(list(map(program_view, bundles)), accept_program, listing.number)
        for operation, bundle in zip(document.operations, bundles, strict=True):
            fixed_params(bundle, operation.params, document.shape, listing.terms.max_uses)
        reading = read(table, listing.document.table, options)
        with supply.encrypt(self._signer, reading, listing) as encrypted:
            risks = self._review(review, listing, bundles, reading, encrypted)
            dataset = supply.enrol(self._signer, listing, keeper, verified, encrypted, replaces)
        return self._view(dataset, risks)

    def revoke(self, dataset: str) -> views.Dataset:
        """Ends all later use. Jobs that are requested already still finish, and still pay."""
        with self._connection.index.checked(proofs.datasets_of(self.address)) as ledger:
            mine = self._mine(dataset)
            listing, done = ledger.listings[mine.terms], mine.id in ledger.revoked
        if not done:
            supply.revoke(self._signer, listing, mine)
        return self._view(mine)

    def close(self, offer: int) -> None:
        """Ends an offer that she published, for all of its owners."""
        connection = self._connection
        with connection.index.read() as ledger:
            listing = ledger.numbered(offer_number(offer))
            rules.check_publisher(listing, self.address)
            if rules.status(ledger, listing, connection.index.now) == "closed":
                return
        closing = Closing(terms=listing.terms.id)
        permit = connection.keeper_of(listing).ask(self._signer.key, "close", closing, Permit)
        self._signer.send(connection.market.close(listing.terms, permit.signature))

    def usage(self) -> views.Usage:
        """Every request that has covered her data, from the chain, and its parameters."""
        return usage_of(self._signer)

    def _publish(
        self,
        reading: Reading | None,
        shape: Shape,
        policy: Policy,
        url: str | None,
        review: Review | None,
    ) -> tuple[int, list[views.Dataset]]:
        signer, connection = self._signer, self._connection
        operations, bundles = operations_of(policy, shape)
        keeper = connection.keeper_at(url)
        verified = self._verify(keeper)
        draft = terms.draft(signer, policy, operations, shape, keeper, joins=reading is not None)

        with supply.encrypt(signer, reading, draft) if reading else nullcontext() as encrypted:
            risks = self._review(review, draft, bundles, reading, encrypted)
            connection.say("Opening the offer")
            proposal = Proposal(
                terms=draft.terms,
                document=draft.raw_document,
                bundle=bundles[0],
                further=tuple(bundles[1:]) or None,
            )
            consent = keeper.ask(signer.key, "consent", proposal, Permit).signature
            signer.send(
                connection.market.open(draft.terms, consent, draft.consumers, draft.raw_document)
            )
            listing = self._opened(draft.terms.id)
            for bundle in bundles:
                if not is_builtin(bundle.digest):
                    self._deposit(keeper, listing, bundle)
            if encrypted is None:
                return listing.number, []
            try:
                dataset = supply.enrol(signer, listing, keeper, verified, encrypted)
            except PrivacyGuardError as error:
                remedy = f"add the data with `privacyguard join {listing.number} FILE`"
                raise with_advice(error, f"The offer is open: {remedy}.") from None
        return listing.number, [self._view(dataset, risks)]

    def _opened(self, offer: bytes) -> Listing:
        try:
            with self._connection.index.checked(lambda now: [facts.offer(now, offer)]) as ledger:
                return ledger.listings[offer]
        except PrivacyGuardError as error:
            advice = "The offer is open, with no data yet: find it with `privacyguard offers`."
            raise with_advice(error, advice) from None

    def _deposit(self, keeper: KeeperLink, listing: Listing, bundle: Bundle) -> None:
        try:
            message = Deposit(terms=listing.terms.id, bundle=bundle)
            keeper.ask(self._signer.key, "deposit", message, Permit)
        except PrivacyGuardError as error:
            advice = (
                f"Offer {listing.number} is open without its program. Publish again, and end this "
                f"one with `privacyguard close {listing.number}`."
            )
            raise with_advice(error, advice) from None

    def _verify(self, keeper: KeeperLink) -> Verified[KeeperIdentity]:
        connection = self._connection
        with connection.index.read():
            now = connection.now
        verified = keeper.verify(connection.home.trust(), now)
        connection.note(verified.claims)
        return verified

    def _review(
        self,
        review: Review | None,
        listing: Listing,
        bundles: Sequence[Bundle],
        reading: Reading | None,
        encrypted: supply.Encrypted | None,
    ) -> tuple[views.Risk, ...]:
        if review is None and encrypted is None:
            return ()
        with self._connection.index.read(fresh=False) as ledger:
            offer = views.offer_view(ledger, listing, self._connection.index.now)
        rows = encrypted.upload.dataset.rows if encrypted else None
        dropped, notes = (reading.dropped_columns, reading.notes) if reading else ((), ())
        risks = risks_of(offer, listing.document, bundles, encrypted and encrypted.first_rows)
        if review:
            programs = tuple(map(program_view, bundles))
            review(views.Preview(offer, programs[0], rows, dropped, notes, risks, programs))
        return risks

    def _mine(self, prefix: str) -> Dataset:
        with self._connection.index.read(fresh=False) as ledger:
            ids = (holding.dataset.id for holding in ledger.by_owner.get(self.address, ()))
            return ledger.holdings[by_prefix(prefix, ids, "dataset", "usage")].dataset

    def _view(self, dataset: Dataset, risks: tuple[views.Risk, ...] = ()) -> views.Dataset:
        with self._connection.index.read(fresh=False) as ledger:
            return dataclasses.replace(views.dataset_view(ledger, dataset), risks=risks)


def _check(policy: object, keeper: object, review: object) -> None:
    if not isinstance(policy, Policy):
        raise wrong_type("policy", policy, "a Policy, as from `Policy.load(FILE)`")
    if not isinstance(keeper, str | None):
        raise wrong_type("keeper", keeper, "the keeper's URL")
    check_callback("review", review)


def _check_accepted(programs: Sequence[Program], accepted: object, offer: int) -> None:
    given = [] if accepted is None else one_or_more(accepted)
    digests = {"0x" + str(each).lower().removeprefix("0x"): each for each in given}
    runs = dict.fromkeys(program.digest for program in programs)
    for digest in digests.keys() - runs.keys():
        raise PolicyError(
            f"You accepted the program {digests[digest]}, and offer {offer} runs "
            f"{', '.join(runs)}. Read that with `privacyguard program show {offer}`.",
            code="other-program",
        )
    for program in programs:
        if not program.builtin and program.digest not in digests:
            raise InputError(
                f"The program {program.name!r} is not a built-in, and whatever it returns goes to "
                f"the consumer, rows included. Read it with `privacyguard program show {offer}`. "
                f"If you accept it, add --accept-program {program.digest}",
                code="program-not-accepted",
            )
