"""Whether a committed job's shares are to be revealed, withheld for now, or never shown."""

from dataclasses import dataclass, replace
from typing import Self

from privacyguard.trusted.keeper.core import Keeper
from privacyguard.trusted.protocol.encoding import keccak
from privacyguard.trusted.protocol.ledger import Escrow, Ledger


@dataclass(frozen=True)
class Swap:
    """One job's requests, at all of its keepers, as one block left them."""

    keeper: Keeper
    escrows: tuple[Escrow, ...]
    spends_uses: bool  # of an offer at this keeper that has only so many

    @classmethod
    def of(cls, keeper: Keeper, ledger: Ledger, escrow: Escrow) -> Self:
        escrows = tuple(map(replace, ledger.siblings(escrow)))
        terms = (ledger.listings[each.request.terms].terms for each in escrows)
        return cls(keeper, escrows, any(t.max_uses for t in terms if t.keeper == keeper.address))

    @classmethod
    def committed(cls, keeper: Keeper, ledger: Ledger) -> list[Self]:
        found = (e for e in ledger.open_at(keeper.address) if e.state == "committed")
        return [cls.of(keeper, ledger, e) for e in {_name(e): e for e in found}.values()]

    @property
    def name(self) -> bytes:
        return _name(self.escrows[0])

    @property
    def mine(self) -> list[Escrow]:
        """Those that are still open."""
        return [e for e in self.escrows if e.is_open and e.request.keeper == self.keeper.address]

    def is_wrong(self) -> bool:
        """Whether she committed to a hash that is not of this keeper's share."""
        return any(
            keccak(self.keeper.share(escrow, escrow.run)) != escrow.request.share_hash
            for escrow in self.escrows
            if escrow.request.keeper == self.keeper.address and escrow.run is not None
        )

    def is_out(self) -> bool:
        """Whether any share has left any keeper. From then on, to withhold one gains nothing."""
        completed = any(escrow.state == "completed" for escrow in self.escrows)
        return (completed and self._is_whole()) or self.keeper.shown.get(self.name) is not None

    def is_ready(self) -> bool:
        """Whether every request of the job can still be completed, as far as the ledger shows."""
        return self._is_whole() and not self._is_broken()

    def is_void(self) -> bool:
        """Whether no share of this keeper's has been shown or ever will be.

        A rejection gives the use back, and a host can restore sealed files from before a share
        was shown. So where uses are limited, the chain alone has to prove it.
        """
        if self.is_wrong():
            return True
        if self.is_out() or not self._is_broken():
            return False
        if not self.spends_uses or not self._is_whole():
            return True
        committed = max(escrow.blocks["committed"] for escrow in self.escrows)
        chain = self.keeper.settings.chain
        first_chance = committed + (0 if chain.finality else chain.confirmations)
        return any(e.blocks.get("refunded", first_chance + 1) <= first_chance for e in self.escrows)

    def _is_whole(self) -> bool:
        return all(escrow.run is not None for escrow in self.escrows)

    def _is_broken(self) -> bool:
        keeper = self.keeper
        for escrow in self.escrows:
            # Less for another's, or a timeout that was chosen for it could always end the job.
            margin = keeper.settings.chain.margin // (
                1 if escrow.request.keeper == keeper.address else 2
            )
            if escrow.state == "refunded" or keeper.index.now + margin >= escrow.request.deadline:
                return True
        return False


def _name(escrow: Escrow) -> bytes:
    return keccak(escrow.request.consumer.encode() + escrow.job + escrow.transactions["requested"])
