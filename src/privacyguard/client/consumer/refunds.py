"""Getting escrows back: at once with the keeper's leave, or alone once they are overdue."""

from collections.abc import Sequence

from privacyguard import limits
from privacyguard.client.actor import Actor
from privacyguard.errors import PrivacyGuardError
from privacyguard.protocol.structs import Request
from privacyguard.wire.keeper_messages import Permit, Rejecting


def open_requests(actor: Actor, job: bytes | None = None) -> list[Request]:
    with actor.session.index.read() as ledger:
        return [
            escrow.request
            for escrow in ledger.open.values()
            if escrow.request.consumer == actor.address and job in (None, escrow.job)
        ]


def cancel_overdue(actor: Actor, requests: Sequence[Request]) -> None:
    overdue = [request for request in requests if request.deadline <= actor.session.index.now]
    for start in range(0, len(overdue), limits.OFFERS_IN_JOB):
        actor.send(actor.session.market.cancel(overdue[start : start + limits.OFFERS_IN_JOB]))


def refund(actor: Actor, job: bytes) -> None:
    """Frees all that can be freed now. If anything stays in escrow, raises the first reason."""
    session, failures = actor.session, []
    cancel_overdue(actor, open_requests(actor, job))
    requests = open_requests(actor, job)
    for keeper in dict.fromkeys(request.keeper for request in requests):
        theirs = [request for request in requests if request.keeper == keeper]
        with session.index.read(fresh=False) as ledger:
            listing = ledger.listings[theirs[0].terms]
        try:
            permit = session.keeper_of(listing).ask(actor.key, "reject", Rejecting(job=job), Permit)
            actor.send(session.market.reject(theirs, permit.signature))
        except PrivacyGuardError as error:
            failures.append(error)
    if failures:
        raise failures[0]
