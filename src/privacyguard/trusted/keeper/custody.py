"""The datasets' keys, indexed so that no upload and no block has to look at all of them."""

from collections.abc import Callable

from privacyguard.trusted.keeper.records import Custody
from privacyguard.trusted.keeper.vault import Records, Vault
from privacyguard.trusted.protocol.ledger import Ledger


class Custodies(Records[Custody]):
    """Change it under the keeper's lock."""

    def __init__(self, vault: Vault, is_known: Callable[[str], bool]) -> None:
        super().__init__(vault, "custody", Custody)
        self.copies: dict[bytes, set[bytes]] = {}  # by fingerprint
        self.offers: dict[bytes, set[bytes]] = {}  # by terms
        self.promised = 0  # gas, for strangers' revocations
        self._is_known, self._ledger, self._revocations = is_known, Ledger(), 0
        self._unsettled = set[bytes]()
        for name, custody in self.items():
            self._index(name, custody, 1)

    def put(self, name: bytes, record: Custody) -> None:
        earlier = self.get(name)
        super().put(name, record)
        self._index(name, record, 1)
        if earlier:  # of the same dataset, so only its promise can differ
            self.promised -= earlier.promised * (not self._is_known(earlier.dataset.owner))

    def delete(self, *names: bytes) -> None:
        gone = [(name, custody) for name in names if (custody := self.get(name))]
        super().delete(*names)
        for name, custody in gone:
            self._index(name, custody, -1)

    def unsettled(self, ledger: Ledger) -> list[Custody]:
        """Those that are not enrolled yet, or no longer. Call it while the ledger stands still."""
        if ledger is not self._ledger:
            self._unsettled.update(self._all.copy())
        elif len(ledger.revoked) != self._revocations:
            self._unsettled.update(ledger.revoked.intersection(self._all.copy()))
        self._ledger, self._revocations = ledger, len(ledger.revoked)
        settled = [
            n for n in self._unsettled.copy() if n in ledger.holdings and n not in ledger.revoked
        ]
        self._unsettled.difference_update(settled)
        return list(filter(None, map(self.get, self._unsettled.copy())))

    def _index(self, name: bytes, custody: Custody, sign: int) -> None:
        self.promised += sign * custody.promised * (not self._is_known(custody.dataset.owner))
        change = set.add if sign > 0 else set.discard
        change(self._unsettled, name)
        for index, key in (self.copies, custody.fingerprint), (self.offers, custody.dataset.terms):
            change(index.setdefault(key, set()), name)
            if not index[key]:
                del index[key]
