"""An owner's datasets, their uses, and her money."""

from functools import partial

from starlette.responses import Response

from privacyguard.client.owner.owner import Owner
from privacyguard.console import charts
from privacyguard.console.tasks import Done
from privacyguard.console.visit import Visit, download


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
    owner.revoke(dataset)
    return Done("The dataset is revoked. No later job can use it.", "/data")


def export(visit: Visit) -> Response:
    return download("uses.csv", visit.owner.usage()._csv())
