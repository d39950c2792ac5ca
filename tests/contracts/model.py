"""The market's rules in plain Python: sets and sums, with no counters, bits, hashes or cursors.

Each `why_not_*` gives the reason to refuse a call, or None, and the method after it makes the call.
"""

from collections import Counter
from dataclasses import dataclass, field

from privacyguard.trusted.protocol.structs import Dataset, Terms


@dataclass
class Offer:
    terms: Terms
    consumers: tuple[str, ...]
    closed: bool = False
    uses: int = 0
    active: set[Dataset] = field(default_factory=set)
    sales: list["Sale"] = field(default_factory=list)


@dataclass(eq=False)
class Sale:
    """One request."""

    offer: Offer = field(repr=False)
    number: int
    consumer: str
    datasets: frozenset[Dataset]
    deadline: int
    state: str = "requested"
    share: bytes | None = None

    @property
    def is_open(self):
        return self.state in ("requested", "committed")

    @property
    def amount(self):
        return self.offer.terms.price * len(self.datasets)


class Model:
    def __init__(self, now):
        self.now = now  # of the next block
        self.offers: dict[bytes, Offer] = {}
        self.enrolled: list[Dataset] = []
        self.revoked: set[Dataset] = set()
        self.retired: set[str] = set()
        self.credit, self.earned, self.collected = Counter(), Counter(), Counter()

    @property
    def sales(self):
        return [sale for offer in self.offers.values() for sale in offer.sales]

    def owed(self, account, datasets):
        hers = {dataset for dataset in datasets if dataset.owner == account}
        return self.credit[account] + sum(self.earned[d] - self.collected[d] for d in hers)

    def why_not_live(self, offer):
        return _first(
            (offer.closed, "offer not open"),
            (offer.terms.keeper in self.retired, "keeper retired"),
            (self.now >= offer.terms.expires, "offer expired"),
        )

    def may_enrol(self, enrolment):
        new, old = enrolment.dataset, enrolment.replaces
        return (
            self.now < enrolment.valid_until
            and new not in self.enrolled
            and new not in self.revoked
            and (old is None or (old.owner == new.owner and old in self.offers[old.terms].active))
        )

    def enrol(self, enrolment):
        if enrolment.replaces:
            self.revoke(enrolment.replaces)
        self.enrolled.append(enrolment.dataset)
        self.offers[enrolment.dataset.terms].active.add(enrolment.dataset)

    def revoke(self, dataset):
        self.revoked.add(dataset)
        self.offers[dataset.terms].active.discard(dataset)

    def why_not_request(self, consumer, orders, sent):
        for offer, subset in orders:
            terms = offer.terms
            if reason := self.why_not_live(offer) or _first(
                (len(orders) > 1 and not terms.allow_combining, "no combining"),
                (offer.consumers and consumer not in offer.consumers, "not listed"),
                (terms.max_uses and offer.uses >= terms.max_uses, "used up"),
                (subset and not terms.allow_subsets, "no subsets"),
                (not subset <= offer.active, "dataset not active"),
                (not offer.active, "no datasets"),
            ):
                return reason
        return _first((sent < self.price(orders), "too little money"))

    def price(self, orders):
        return sum(offer.terms.price * len(subset or offer.active) for offer, subset in orders)

    def request(self, consumer, orders, sent):
        self.credit[consumer] += sent - self.price(orders)
        for offer, subset in orders:
            datasets, deadline = frozenset(subset or offer.active), self.now + offer.terms.timeout
            offer.sales.append(Sale(offer, len(offer.sales), consumer, datasets, deadline))
            offer.uses += 1

    def why_not_commit(self, sale, sender):
        return _first(
            (not sale.is_open, "request not open"),
            (sender != sale.consumer, "not the consumer"),
            (sale.state == "committed", "already committed"),
            (self.now >= sale.deadline, "overdue"),
        )

    def commit(self, sale, share):
        sale.state, sale.share = "committed", share
        sale.deadline = self.now + sale.offer.terms.timeout

    def why_not_complete(self, sale, share):
        return _first(
            (not sale.is_open, "request not open"),
            (sale.state == "requested", "not committed"),
            (self.now >= sale.deadline, "overdue"),
            (share != sale.share, "wrong share"),
        )

    def complete(self, sale):
        sale.state, terms = "completed", sale.offer.terms
        for dataset in sale.datasets:
            self.earned[dataset] += terms.price - terms.fee
            self.credit[terms.payee] += terms.fee

    def why_not_cancel(self, sale):
        return _first(
            (self.now < sale.deadline, "not overdue"), (not sale.is_open, "request not open")
        )

    def why_not_reject(self, sale, authority):
        return _first(
            (not sale.is_open, "request not open"),
            (authority != sale.offer.terms.keeper, "not the keeper"),
        )

    def refund(self, sale, by_keeper):
        if by_keeper or sale.state == "requested":
            sale.offer.uses -= 1
        sale.state = "refunded"
        self.credit[sale.consumer] += sale.amount

    def withdraw(self, account, datasets):
        self.credit[account] = 0
        for dataset in datasets:
            self.collected[dataset] = self.earned[dataset]


def _first(*checks):
    return next((reason for failed, reason in checks if failed), None)
