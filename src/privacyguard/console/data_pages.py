"""An owner's datasets, their uses, and her money."""

from functools import partial

from starlette.responses import Response

from privacyguard.client.owner.consent import beyond_the_offer
from privacyguard.client.owner.owner import Owner
from privacyguard.client.owner.proposals import look
from privacyguard.console import charts
from privacyguard.console.sentences import policy_sentences
from privacyguard.console.tasks import Done
from privacyguard.console.visit import Visit, download
from privacyguard.trusted.errors import InputError


def my_data(visit: Visit) -> Response:
    owner, money = visit.owner, visit.network.format
    usage = owner.usage()
    datasets = visit.paged(usage.datasets[::-1], "datasets")

    def withdraw() -> Done:
        return Done(f"You collected {money(owner.withdraw())}.", "/data")

    return visit.show(
        "data.html",
        address=owner.address,
        usage=usage,
        names=visit.network.contacts.names(),
        proposals=visit.paged(owner.proposals()[::-1], "proposals"),
        earns=any(visit.network._listing(n).terms.price for n in {d.offer for d in usage.datasets}),
        earned=sum(use.earned for use in usage.uses),
        chart=charts.earnings(usage.uses),
        datasets=datasets,
        uses=visit.paged(usage.uses[::-1], "uses"),
        withdraw=visit.ticket("Withdrawing", withdraw, "/data"),
        revoke={
            dataset.id: visit.ticket("Revoking", partial(_revoke, owner, dataset.id), "/data")
            for dataset in datasets.rows
        },
    )


def _revoke(owner: Owner, dataset: str) -> Done:
    others = ", ".join(f"offer {number}" for number in owner.revoke(dataset).also_in)
    still = f" The same table is still in {others}." if others else ""
    return Done(f"The dataset is revoked. No later job can use it.{still}", "/data")


def proposal(visit: Visit) -> Response:
    owner, number = visit.owner, visit.part("offer")
    if number not in (offer.offer for offer in owner.proposals()):
        raise InputError("No such proposal waits for you.", code="no-such-offer")
    seen, names = look(owner._signer, number), visit.network.contacts.names()

    def join() -> Done:
        owner.join(number, None, accept_program=seen.accept)
        return Done(f"Your data is in offer {number}.", "/data")

    return visit.show(
        "proposal.html",
        look=seen,
        names=names,
        beyond=beyond_the_offer(seen.preview, names),
        sentences=policy_sentences(seen.preview.offer, visit.network.format),
        ticket=visit.ticket("Joining", join, f"/proposals/{number}"),
    )


def export(visit: Visit) -> Response:
    return download("uses.csv", visit.owner.usage()._csv())
