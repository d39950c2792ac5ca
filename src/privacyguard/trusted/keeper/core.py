"""One keeper: its keys, its sealed state, and its view of the chain."""

import threading
from dataclasses import dataclass
from typing import TypeVar

from privacyguard.trusted.attestation.verify import report_data
from privacyguard.trusted.chain.flight import Call
from privacyguard.trusted.chain.index import Index
from privacyguard.trusted.chain.market import Market
from privacyguard.trusted.chain.sender import Sender
from privacyguard.trusted.errors import InputError, PolicyError, UnavailableError
from privacyguard.trusted.keeper.budget import Budget
from privacyguard.trusted.keeper.config import KeeperConfig
from privacyguard.trusted.keeper.costs import Costs
from privacyguard.trusted.keeper.custody import Custodies
from privacyguard.trusted.keeper.fuel import Fuel
from privacyguard.trusted.keeper.history import History
from privacyguard.trusted.keeper.records import Arrival, Balance, GrantedRun, Shown
from privacyguard.trusted.keeper.vault import Records, Vault
from privacyguard.trusted.platforms.platform import Platform
from privacyguard.trusted.protocol import sealing
from privacyguard.trusted.protocol.encoding import Model
from privacyguard.trusted.protocol.ledger import Escrow, Ledger, Listing
from privacyguard.trusted.protocol.signing import ChainKey
from privacyguard.trusted.protocol.units import ETHER, Currency
from privacyguard.trusted.sandbox.children import Children
from privacyguard.trusted.store import Store
from privacyguard.trusted.wire.envelope import Signed, bad_signature
from privacyguard.trusted.wire.keeper_messages import (
    Enrolling,
    Introduction,
    KeeperIdentity,
    KeeperSettings,
    Revoking,
    Tariff,
)

M = TypeVar("M", bound=Model)


@dataclass(frozen=True)
class Host:
    """What the keepers of one process share. None of it is secret."""

    config: KeeperConfig
    platform: Platform
    market: Market
    index: Index
    store: Store
    children: Children
    busy: threading.Event  # set it, and the chain is watched closely for a while
    checks: threading.Semaphore  # a turn to check a dataset's quality
    history: History


def secret_of(platform: Platform, settings: KeeperSettings) -> bytes:
    # A devnet pins the installed code, and its keeper is to survive an upgrade of that.
    lasting = settings.replace(cees=settings.cees.without_simulated_measurements())
    return platform.sealing_key(lasting.encode())


class Keeper:
    def __init__(self, host: Host, owner: str | None) -> None:
        self.host, self.owner = host, owner
        self.config, self.market, self.index = host.config, host.market, host.index
        self.settings = self.config.settings(owner)

        self._secret = secret_of(host.platform, self.settings)
        self._chain_key = ChainKey(sealing.derive(self._secret, "chain-key"))
        self._opening_key = sealing.OpeningKey(sealing.derive(self._secret, "message-key"))
        self.address = self._chain_key.address
        self.sender = Sender(self.market.route(self._chain_key, self.config.max_fee_gwei))
        self.costs = Costs(self.market, self.index, self.sender, self.address)
        self.fuel = Fuel(self.address)

        currency = self.market.currency
        self.tariff = Tariff(
            payee=self.config.payee or owner or self.address,
            basis_points=round(self.config.fee_percent * 100),
            min_fee=_amount("min_fee", self.config.min_fee, currency) or 0,
        )
        self.payout_threshold = _amount("payout_threshold", self.config.payout_threshold, currency)
        gas_budget = _amount("gas_budget", self.config.gas_budget, ETHER) or 0

        path = self.config.state / f"{self.address}.sqlite"
        self.vault = Vault(path, sealing.derive(self._secret, "vault"))
        self.custody = Custodies(self.vault, self.knows)
        self.arrivals = Records(self.vault, "arrivals", Arrival)
        self.runs = Records(self.vault, "runs", GrantedRun)
        self.shown = Records(self.vault, "shown", Shown)
        self.enrolments = Records(self.vault, "enrolments", Enrolling)
        self.revocations = Records(self.vault, "revocations", Revoking)
        self.budget = Budget(gas_budget, Records(self.vault, "budget", Balance))
        # Held from a check of the records to the write that rests on it. Take it before the index.
        self.lock = threading.RLock()
        self.deciding = threading.Lock()  # between showing a job's shares and rejecting it

    def introduce(self) -> Introduction:
        identity = KeeperIdentity(
            address=self.address, key=self._opening_key.public, settings=self.settings
        )
        return Introduction(
            identity=identity,
            evidence=self.host.platform.attest(report_data("keeper", identity)),
            tariff=self.tariff,
            store=self.host.store.url,
        )

    def open(self, kind: type[M], sealed: bytes) -> tuple[str, M]:
        """The sender and her message."""
        if behind := self.host.history.problem:
            raise UnavailableError(f"{behind} Try again later.", code="stale-chain")
        signed = Signed.decode(self._opening_key.open("keeper", sealed), "The message")
        if not self.market.is_signed(signed.sender, signed.statement(kind), signed.signature):
            raise bad_signature(signed.sender)
        return signed.sender, kind.decode(signed.body, f"The {kind.__name__} message")

    def answer(self, message: Model) -> Signed:
        return Signed.by(self._chain_key, self.market.domain, message)

    def sign(self, statement: bytes) -> bytes:
        return self._chain_key.sign(self.market.domain, statement)

    def share(self, escrow: Escrow, run: bytes) -> bytes:
        """All that it rests on is on chain, so a keeper needs no record to derive it again."""
        request = escrow.request
        context = request.terms + request.number.to_bytes(32) + escrow.job + run
        return sealing.derive(self._secret, "share", context)

    def fingerprint(self, terms: bytes, owner: str, rows_hash: bytes) -> bytes:
        return sealing.derive(self._secret, "fingerprint", terms + owner.encode() + rows_hash)

    def listing(self, ledger: Ledger, terms: bytes) -> Listing:
        listing = ledger.listings.get(terms)
        if listing is None:
            raise not_confirmed("offer")
        if listing.terms.keeper != self.address:
            raise PolicyError(
                f"Offer {listing.number} has another keeper. Ask that one.", code="other-keeper"
            )
        return listing

    def knows(self, account: str) -> bool:
        """Whether the operator has named this account, which is then no stranger."""
        return account == self.owner or account in (self.config.admit or ())

    def check_admitted(self, owner: str) -> None:
        if (self.owner or self.config.admit is not None) and not self.knows(owner):
            raise PolicyError(
                f"This keeper doesn't serve {owner}. Ask its operator, or use another keeper.",
                code="not-admitted",
            )

    def gas_price(self) -> int:
        """The most that each unit of a bound may cost now."""
        return self.costs.gas(self.costs.price())

    def check_fuel(self) -> None:
        self.fuel.note(self.market.rpc.balance(self.address), self.gas_price())

    def can_afford(self, gas: int) -> bool:
        return self.market.rpc.balance(self.address) >= gas * self.gas_price()

    def spend(self, call: Call, gas: int, bound: int | None = None) -> int | None:
        """Sends a transaction at the budget's cost. Returns that cost, or None if it reverted."""
        cost = gas * self.costs.price()  # stands if its fate is never learnt
        try:
            receipt = self.sender.mine(call, gas)
        except UnavailableError as error:
            if error.code == "not-mined":
                self.budget.charge(cost)
            raise
        self.budget.charge(cost := receipt.cost)
        self.costs.note(receipt, bound)
        self.host.busy.set()
        return cost if receipt.succeeded else None


def _amount(key: str, text: str | None, currency: Currency) -> int | None:
    try:
        return None if text is None else currency.parse(text)
    except InputError as error:
        raise InputError(f"The keeper's config has a wrong `{key}`: {error}") from None


def not_confirmed(what: str) -> UnavailableError:
    return UnavailableError(
        f"The keeper doesn't see that {what} in a confirmed block yet. Try again shortly.",
        code="not-confirmed",
    )
