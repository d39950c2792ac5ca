"""Getting escrows back: at once with the keeper's leave, or alone once they are overdue."""

from collections.abc import Sequence

from privacyguard.client.signer import Signer
from privacyguard.trusted import limits
from privacyguard.trusted.errors import PrivacyGuardError
from privacyguard.trusted.protocol.structs import Request
from privacyguard.trusted.wire.keeper_messages import Permit, Rejecting


def open_requests(signer: Signer, job: bytes | None = None) -> list[Request]:
    with signer.connection.index.read() as ledger:
        return [
            escrow.request
            for escrow in ledger.open.values()
            if escrow.request.consumer == signer.address and job in (None, escrow.job)
        ]


def cancel_overdue(signer: Signer, requests: Sequence[Request]) -> None:
    overdue = [request for request in requests if request.deadline <= signer.connection.index.now]
    for start in range(0, len(overdue), limits.OFFERS_IN_JOB):
        signer.send(signer.connection.market.cancel(overdue[start : start + limits.OFFERS_IN_JOB]))


def refund(signer: Signer, job: bytes) -> None:
    """Frees all that can be freed now. If anything stays in escrow, raises the first reason."""
    connection, failures = signer.connection, []
    cancel_overdue(signer, open_requests(signer, job))
    requests = open_requests(signer, job)
    for keeper in dict.fromkeys(request.keeper for request in requests):
        theirs = [request for request in requests if request.keeper == keeper]
        with connection.index.read(fresh=False) as ledger:
            listing = ledger.listings[theirs[0].terms]
        try:
            permit = connection.keeper_of(listing).ask(
                signer.key, "reject", Rejecting(job=job), Permit
            )
            signer.send(connection.market.reject(theirs, permit.signature))
        except PrivacyGuardError as error:
            failures.append(error)
    if failures:
        raise failures[0]
