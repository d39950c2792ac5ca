"""A bound on the gas that strangers can make a keeper spend."""

import threading

from privacyguard.trusted.keeper.records import Balance
from privacyguard.trusted.keeper.vault import Records


class Budget:
    """Gas spent for others, less the fees that they have brought in, stays under `limit`."""

    def __init__(self, limit: int, records: Records[Balance]) -> None:
        self._limit, self._records = limit, records
        self._lock = threading.Lock()

    @property
    def spent(self) -> int:
        balance = self._records.get(b"")
        return balance.spent if balance else 0

    def allows(self, cost: int) -> bool:
        return self.spent + cost <= self._limit

    def charge(self, cost: int) -> None:
        """Income is a negative cost."""
        with self._lock:
            self._records.put(b"", Balance(spent=self.spent + cost))
