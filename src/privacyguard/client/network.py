"""The way into the API: one home's view of one market."""

import os
import threading
from collections.abc import Callable, Mapping
from typing import Any

from privacyguard.client.actor import Actor
from privacyguard.client.arguments import offer_number
from privacyguard.client.consumer import Consumer
from privacyguard.client.home import Home
from privacyguard.client.owner import Owner
from privacyguard.client.programs import Program, program_view
from privacyguard.client.result import ReceiptFile, Result
from privacyguard.client.session import Session
from privacyguard.client.trial import Trial, run_trial
from privacyguard.client.verification import Verdict, check_keeper, check_receipt
from privacyguard.client.views import Offer, offer_view
from privacyguard.protocol.ledger import Listing


class Network:
    rpc: str
    market: str

    def __init__(self, session: Session) -> None:
        self._session = session
        self._actors: dict[str, Actor] = {}
        self._lock = threading.Lock()
        self.rpc, self.market = session.network.rpc, session.chain.market

    def owner(self, name: str | None = None) -> Owner:
        """On a devnet, an unknown name makes a funded account."""
        return Owner(self._actor(name))

    def consumer(self, name: str | None = None) -> Consumer:
        """On a devnet, an unknown name makes a funded account."""
        return Consumer(self._actor(name))

    def offers(self) -> list[Offer]:
        """Leaves out any offer whose readable policy is not the one that it enforces."""
        index = self._session.index
        with index.read() as ledger:
            readable = (listing for listing in ledger.listings.values() if listing.readable)
            return [offer_view(ledger, listing, index.now) for listing in readable]

    def offer(self, offer: int) -> Offer:
        with self._session.index.read() as ledger:
            listing = ledger.numbered(offer_number(offer))
            return offer_view(ledger, listing, self._session.index.now)

    def program(self, offer: int) -> Program:
        return program_view(self._session.program_of(self._listing(offer)))

    def parameters(self, offer: int) -> dict[str, dict[str, Any]]:
        """What a consumer may set in this offer, as its program declares it."""
        fixed = self._listing(offer).document.operation.params
        return {name: p for name, p in self.program(offer).params.items() if name not in fixed}

    def trial(self, offer: int, params: Mapping[str, object] | None = None) -> Trial:
        """Runs the offer's program on this machine, on mock rows. It costs nothing."""
        listing = self._listing(offer)
        bundle, document = self._session.program_of(listing), listing.document
        return run_trial(bundle, document.table, document.operation.params, params, hers=False)

    def format(self, amount: int) -> str:
        """An amount as people write it, such as `0.01 ETH`."""
        return self._session.show(amount)

    def _attestation(self, offer: int) -> Verdict:
        session = self._session
        keeper = session.keeper_of(self._listing(offer))
        verdict = check_keeper(keeper.introduction, session.home, session.home.trust(), session.now)
        if verdict.refusal is None:
            keeper.verify(session.home.trust(), session.now)  # that the evidence is this keeper's
        return verdict

    def _check_receipt(self, result: Result) -> Verdict:
        saved = ReceiptFile.parse(result.receipt, "The receipt")
        return check_receipt(saved, result.files.__getitem__, self._session.home.trust())

    def _listing(self, offer: int) -> Listing:
        with self._session.index.read() as ledger:
            return ledger.numbered(offer_number(offer))

    def _actor(self, name: str | None) -> Actor:
        keystore = self._session.keystore
        name = keystore.choose(name)
        with self._lock:
            if name not in self._actors:
                if self._session.network.devnet and name not in keystore.names():
                    keystore.create(name)
                self._actors[name] = Actor(self._session, name)
            return self._actors[name]


def connect(
    home: str | os.PathLike[str] | None = None, *, progress: Callable[[str], None] | None = None
) -> Network:
    """Uses the network of this home, or of the user's. `progress` is told of each long step."""
    return Network(Session(Home(home), progress))
