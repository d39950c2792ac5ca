"""Two offers that may be combined, and what their owners do. Each act takes a `Random`."""

from itertools import count

from harness.world import policy, rows
from privacyguard.trusted.protocol.encoding import to_hex

PRICE, FEE = 10**16, 2 * 10**14
SHORT, LONG = 300, 3600  # the offers' timeouts
MOST_DATASETS = 5


class Owners:
    def __init__(self, world):
        self._world, self._tables = world, count()
        self._publisher = world.owner()
        self.all = {self._publisher.address: self._publisher}
        self.long = self._publish(timeout=f"{LONG}s")
        self.short = self._publish(timeout=f"{SHORT}s", max_uses=10**6)
        self.books = None

    def _table(self):
        """Their sizes differ, so that a result shows which were used."""
        number = next(self._tables)
        return rows(20 + number % 23, start=number % 29)

    def _publish(self, **terms):
        terms |= {"allow_combining": True, "allow_subsets": True}
        return self._publisher.publish(self._table(), policy(**terms)).offer

    def _pick(self, choose, offer):
        dataset = choose.choice(self._world.active(offer))
        return self.all[dataset.owner], to_hex(dataset.id)

    def change(self, choose, offer):
        if choose.randrange(1, MOST_DATASETS) >= len(self._world.active(offer)):
            self.join(choose, offer)
        else:
            self.revoke(choose, offer)

    def join(self, choose, offer):
        owner = self._world.owner(funded=choose.random() < 0.5)
        self.books.add(owner.address)
        self.all[owner.address] = owner
        owner.join(offer, self._table())

    def revoke(self, choose, offer):
        if len(self._world.active(offer)) < 2:
            self.join(choose, offer)
        owner, dataset = self._pick(choose, offer)
        owner.revoke(dataset)

    def replace(self, choose, offer):
        owner, dataset = self._pick(choose, offer)
        owner.join(offer, self._table(), replace=dataset)

    def withdraw(self, choose, offer):
        datasets = self._world.active(offer)
        funded = [d.owner for d in datasets if self._world.rpc.balance(d.owner)]
        self.all[choose.choice(funded or [self._publisher.address])].withdraw()

    def open_and_close(self, choose, offer):
        self._publisher.close(self._publish(name=f"Passing {choose.random()}"))
