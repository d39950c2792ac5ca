"""The way into the API: one home's view of one market."""

import os
import threading
from collections.abc import Callable
from typing import Any

from privacyguard.client.actor import Actor
from privacyguard.client.arguments import offer_number
from privacyguard.client.consumer import Consumer
from privacyguard.client.home import Home
from privacyguard.client.owner import Owner
from privacyguard.client.session import Session
from privacyguard.client.views import Offer, offer_view


class Network:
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

    def offer(self, number: int) -> Offer:
        with self._session.index.read() as ledger:
            listing = ledger.numbered(offer_number(number))
            return offer_view(ledger, listing, self._session.index.now)

    def parameters(self, number: int) -> dict[str, dict[str, Any]]:
        """What a consumer may set in this offer, as its program declares it."""
        with self._session.index.read() as ledger:
            listing = ledger.numbered(offer_number(number))
        return {
            name: parameter.model_dump(mode="json", exclude_none=True, exclude={"owner_only"})
            for name, parameter in self._session.program_of(listing).manifest.params.items()
            if name not in listing.document.operation.params
        }

    def format(self, amount: int) -> str:
        """An amount as people write it, such as `0.01 ETH`."""
        return self._session.show(amount)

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
