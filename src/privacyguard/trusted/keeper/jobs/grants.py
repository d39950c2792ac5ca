"""Releasing data keys to one attested run, and letting a failed job be refunded."""

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from privacyguard.trusted.attestation.verify import Verified, verify_statement
from privacyguard.trusted.errors import AttestationError, PolicyError, UnavailableError
from privacyguard.trusted.keeper import audit, promises
from privacyguard.trusted.keeper.core import Keeper, not_confirmed
from privacyguard.trusted.keeper.jobs import questions
from privacyguard.trusted.keeper.jobs.reveals import reveal_gas
from privacyguard.trusted.keeper.jobs.swap import Swap
from privacyguard.trusted.keeper.records import GrantedRun
from privacyguard.trusted.protocol import facts, signing
from privacyguard.trusted.protocol.document import Document
from privacyguard.trusted.protocol.facts import Fact
from privacyguard.trusted.protocol.job import Job, check_operation, check_owners, datasets_digest
from privacyguard.trusted.protocol.ledger import Escrow, Ledger
from privacyguard.trusted.protocol.structs import Dataset
from privacyguard.trusted.protocol.units import count, short, to_time
from privacyguard.trusted.wire.cee_messages import AttestedRun, DataKey, Grant, Run
from privacyguard.trusted.wire.keeper_messages import Granting, Grants, Permit, Rejecting

UNPAID_SECONDS = 86400


def grant(keeper: Keeper, sender: str, granting: Granting) -> Grants:
    job = granting.job
    if sender != job.consumer:
        raise PolicyError("Only the job's consumer can ask for its grants.", code="not-consumer")
    paid_for = keeper.index.proven(partial(_paid_for, keeper, granting))
    if paid_for is None:
        raise not_confirmed("request")
    escrows, datasets, documents = paid_for
    everything = [dataset for group in datasets for dataset in group]
    check_operation(job, documents)
    check_owners(everything, documents)
    # A host can turn its clock back to revive old collateral, but not the chain's.
    now = keeper.index.now
    run = _verify_run(keeper, granting.run, job, now)

    mine = [(e, d) for e, d in zip(escrows, datasets, strict=True) if _is_mine(keeper, e)]
    if not mine:
        raise PolicyError("This keeper has none of the job's offers.", code="other-keeper")
    agreed = datasets_digest(everything)
    grants = [
        Grant(
            run=run.statement.id,
            terms=escrow.request.terms,
            store=keeper.host.store.url,
            keys=tuple(_data_key(keeper, dataset) for dataset in group),
            datasets=agreed,
            share=keeper.share(escrow, run.statement.id),
            cees=keeper.settings.cees,
            time=now,
        )
        for escrow, group in mine
    ]
    _check_reveal_is_paid_for(keeper, [escrow for escrow, _ in mine])
    _count_run(keeper, run.statement.id, [escrow for escrow, _ in mine])
    if any(document.version > 1 for document in documents):
        questions.keep(keeper, job)
    keeper.host.busy.set()
    return Grants(sealed=tuple(grant.seal(to=run) for grant in grants))


def reject(keeper: Keeper, sender: str, rejecting: Rejecting) -> Permit:
    """Signs for all of the sender's open requests of that job. She sends the transaction."""
    keeper.index.check(lambda now: map(facts.request, now.jobs.get((sender, rejecting.job), ())))
    keeper.host.busy.set()  # that may have found a commitment which the node left out
    with keeper.index.read(fresh=False) as ledger:
        escrows = ledger.jobs.get((sender, rejecting.job))
        if escrows is None:
            raise not_confirmed("request")
        mine = [replace(e) for e in escrows if e.is_open and _is_mine(keeper, e)]
        swaps = {e.transactions["requested"]: e for e in mine if e.state == "committed"}
        committed = [Swap.of(keeper, ledger, escrow) for escrow in swaps.values()]
    # The share of a right commitment may be on its way, and a refund must not overtake it.
    with keeper.deciding:
        if not all(swap.is_void() for swap in committed):
            raise PolicyError(
                "The job is committed, so the keeper completes it. If it doesn't, run "
                "`privacyguard cancel` after the deadline.",
                code="committed",
            )
    return Permit(signature=keeper.sign(signing.reject(escrow.request for escrow in mine)))


def _is_mine(keeper: Keeper, escrow: Escrow) -> bool:
    return escrow.request.keeper == keeper.address


def _check_head(keeper: Keeper) -> None:
    age = int(time.time()) - keeper.index.head.time
    if age > keeper.settings.chain.max_head_age:
        raise UnavailableError(
            f"The keeper's newest block is {count(age, 'second')} old, so it may not know of a "
            "refund. Try again when its node has caught up.",
            code="stale-chain",
        )


def _paid_for(
    keeper: Keeper, granting: Granting, ledger: Ledger
) -> tuple[tuple[list[Escrow], list[list[Dataset]], list[Document]] | None, list[Fact]]:
    """Each offer's request, datasets and policy, and the facts that prove them."""
    _check_head(keeper)
    job, chain = granting.job, keeper.settings.chain
    stated = job.chain_id, job.market, len(job.orders)
    if stated != (chain.chain_id, chain.market, len(granting.numbers)):
        raise _other_job()
    for order, number in zip(job.orders, granting.numbers, strict=True):
        listing = ledger.listings.get(order.terms)
        if listing is None or number >= len(listing.escrows):
            return None, [facts.offer(ledger, order.terms)]
    escrows = _open_requests(keeper, ledger, job, granting.numbers)
    listings = [ledger.listings[order.terms] for order in job.orders]
    datasets = [li.datasets_of(escrow) for li, escrow in zip(listings, escrows, strict=True)]
    # After a job that failed, it may be this keeper's view of the others' offers that is wrong.
    failed = set(_unpaid(keeper, ledger, job.consumer, granting.run.run.id))
    proof = []
    for escrow in escrows:
        terms = escrow.request.terms
        if _is_mine(keeper, escrow):
            proof += [facts.request(escrow), *audit.datasets(keeper, ledger, terms)]
        elif failed.intersection(order.terms for order in job.orders):
            proof += audit.sample(ledger, terms)
    return (escrows, datasets, [listing.document for listing in listings]), proof


def _other_job() -> PolicyError:
    return PolicyError(
        "This is not the job that those requests paid for. Run it again.", code="other-job"
    )


def _open_requests(
    keeper: Keeper, ledger: Ledger, job: Job, numbers: Sequence[int]
) -> list[Escrow]:
    escrows = []
    for order, number in zip(job.orders, numbers, strict=True):
        escrow = ledger.listings[order.terms].escrows[number]
        paid_for = escrow.job, escrow.request.consumer, escrow.subset
        if paid_for != (job.hash, job.consumer, order.subset):
            raise _other_job()
        if escrow.state != "requested":
            raise PolicyError(f"The request is {escrow.state} already.", code="not-open")
        if keeper.index.now + keeper.settings.chain.margin >= escrow.request.deadline:
            raise PolicyError("The request is too near its deadline. Run it again.", code="overdue")
        escrows.append(escrow)
    # The contract checks that offers may combine only among those of one transaction.
    if len({escrow.transactions["requested"] for escrow in escrows}) != 1 or (
        len(escrows) > 1
        and not all(ledger.listings[order.terms].terms.allow_combining for order in job.orders)
    ):
        raise PolicyError("These requests can't make one job.", code="no-combining")
    if len({ledger.listings[order.terms].terms.operation for order in job.orders}) != 1:
        raise PolicyError("The job's offers differ in operation.", code="other-program")
    return escrows


def _verify_run(keeper: Keeper, attested: AttestedRun, job: Job, now: int) -> Verified[Run]:
    run = verify_statement(
        attested.run, attested.evidence, keeper.settings.cees, role="cee", now=to_time(now)
    )
    if run.statement.job != job.hash:
        raise AttestationError(
            "The CEE's evidence is for another job. Have it load this one.", code="other-job"
        )
    return run


def _data_key(keeper: Keeper, dataset: Dataset) -> DataKey:
    if (custody := keeper.custody.get(dataset.id)) is None:
        raise PolicyError(
            f"The keeper has lost the key of dataset {short(dataset.id)}. Its owner has to "
            "revoke it and join again.",
            code="no-key",
        )
    return DataKey(dataset=dataset, key=custody.key, size=custody.size)


def _check_reveal_is_paid_for(keeper: Keeper, escrows: Sequence[Escrow]) -> None:
    if not keeper.sender.can_afford(keeper.costs.gas(2 * reveal_gas(escrows))):
        raise UnavailableError(
            f"The keeper has too little ether to finish a job. Its operator has to send some to "
            f"{keeper.address}.",
            code="keeper-out-of-gas",
        )
    price = keeper.gas_price()
    # The job's own requests are open, so they are among the promises.
    if promises.loss(keeper, escrows, price) and not promises.can_add(
        keeper, escrows[0].request.consumer, 0, price
    ):
        raise PolicyError(
            "This job's fee doesn't cover the keeper's gas, and it has spent its budget for "
            "that. Try again when gas is cheaper, or ask its operator.",
            code="not-sponsored",
        )


def _count_run(keeper: Keeper, run: bytes, escrows: Sequence[Escrow]) -> None:
    """Each unpaid run tells her whether the program failed, so their number is capped."""
    consumer = escrows[0].request.consumer
    requests = tuple((escrow.request.terms, escrow.request.number) for escrow in escrows)
    with keeper.lock, keeper.index.read(fresh=False) as ledger:
        unpaid = _unpaid(keeper, ledger, consumer, run)
        cap = keeper.config.max_unpaid_runs
        if any(unpaid.count(terms) >= cap for terms, _ in requests):
            raise PolicyError(
                f"This account has had {count(cap, 'unpaid run')} of this offer within a day, "
                "which is the keeper's limit. Finish its open jobs, or try again tomorrow.",
                code="too-many-runs",
            )
        earlier = keeper.runs.get(run)
        granted = tuple(sorted({*requests, *(earlier.requests if earlier else ())}))
        keeper.runs.put(run, GrantedRun(consumer=consumer, requests=granted, time=ledger.time))


def _unpaid(keeper: Keeper, ledger: Ledger, consumer: str, but: bytes) -> list[bytes]:
    """The offers of each of her other unpaid runs."""
    return [
        terms
        for name, granted in keeper.runs.items()
        if granted.consumer == consumer and name != but and counts(ledger, name, granted)
        for terms, _ in granted.requests
    ]


def counts(ledger: Ledger, run: bytes, granted: GrantedRun) -> bool:
    """Whether a run still counts as unpaid."""
    if ledger.time >= granted.time + UNPAID_SECONDS:
        return False
    for terms, number in granted.requests:
        escrows = ledger.listings[terms].escrows if terms in ledger.listings else []
        if number >= len(escrows) or (escrows[number].state, escrows[number].run) != (
            "completed",
            run,
        ):
            return True
    return False
