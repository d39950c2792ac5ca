"""What a CEE holds a job and its grants to. No I/O."""

from collections.abc import Sequence

from privacyguard.trusted.bundles.admission import job_params
from privacyguard.trusted.errors import PolicyError
from privacyguard.trusted.protocol.document import Document
from privacyguard.trusted.protocol.encoding import canonical
from privacyguard.trusted.protocol.job import (
    Job,
    check_operation,
    check_owners,
    datasets_digest,
    increasing,
    operation_of,
)
from privacyguard.trusted.wire.cee_messages import Grant, Load, Run


def check_load(load: Load) -> list[Document]:
    """Returns the policy of each of the job's offers."""
    job, bundle = load.job, load.bundle
    if [offer.terms.id for offer in load.offers] != [order.terms for order in job.orders]:
        raise PolicyError("These are not the terms that the job names.", code="other-terms")
    documents = [Document.of(offer.terms, offer.document) for offer in load.offers]
    if bundle.digest != job.program or len({d.operation_hash for d in documents}) != 1:
        raise PolicyError(
            "This program's digest is not the one that the offer allows. Use the offer's program.",
            code="other-program",
        )
    check_operation(job, documents)
    resolved = job_params(
        bundle, operation_of(job, documents[0]).params, job.params, documents[0].shape
    )
    if canonical(resolved) != canonical(job.params):
        raise PolicyError("The job must spell out every parameter.", code="fixed-parameter")
    return documents


def check_grants(
    grants: Sequence[Grant], job: Job, run: Run, documents: Sequence[Document]
) -> None:
    if [(grant.run, grant.terms) for grant in grants] != [(run.id, o.terms) for o in job.orders]:
        raise _refusal("A run takes exactly one grant for each of its offers, in their order.")
    for grant, order in zip(grants, job.orders, strict=True):
        ids = tuple(key.dataset.id for key in grant.keys)
        if (
            not ids
            or not increasing(ids)
            or any(key.dataset.terms != order.terms for key in grant.keys)
            or order.subset not in ((), ids)
        ):
            raise _refusal("A grant names datasets that its offer's request doesn't have.")
    datasets = [key.dataset for grant in grants for key in grant.keys]
    if {grant.datasets for grant in grants} != {datasets_digest(datasets)}:
        raise _refusal("The grants don't agree on the job's datasets.")
    check_owners(datasets, documents)


def _refusal(cause: str) -> PolicyError:
    return PolicyError(f"{cause} Run the job again.", code="bad-grant")
