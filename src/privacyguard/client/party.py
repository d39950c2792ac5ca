"""What owners and consumers have in common."""

from functools import partial

from privacyguard.client.arguments import offer_number
from privacyguard.client.consumer import refunds
from privacyguard.client.consumer.jobs import Job, job_view
from privacyguard.client.signer import Signer


class Party:
    name: str
    address: str

    def __init__(self, signer: Signer) -> None:
        self._signer, self._connection = signer, signer.connection
        self.name, self.address = signer.name, signer.address

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name} {self.address}>"

    def withdraw(self) -> int:
        """Collects earnings, fees and refunds, and returns their sum."""
        return self._signer.withdraw()

    def cancel_overdue(self, offer: int) -> list[Job]:
        """Refunds an offer's overdue requests, whoever made them, and returns their jobs."""
        find = partial(refunds.of_offer, self._signer, offer_number(offer))
        cancelled = refunds.cancel_overdue(self._signer, find)
        with self._connection.index.read(fresh=False) as ledger:
            escrows = (ledger.listings[each.terms].escrows[each.number] for each in cancelled)
            return [job_view(ledger, ledger.siblings(escrow)) for escrow in escrows]
