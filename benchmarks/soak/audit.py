"""Winding the soak up, and holding what each party has to what the chain says."""

from collections import Counter
from contextlib import suppress

from benchmarks.soak.consumers import waited
from benchmarks.soak.history import History
from benchmarks.soak.owners import FEE, LONG, PRICE
from privacyguard import PrivacyGuardError
from privacyguard.trusted.protocol.encoding import to_hex


def audit(soak, receipts):
    """What happened, and the faults, each of which has to be zero."""
    world, consumers = soak.world, soak.consumers
    unfinished = _wind_up(soak)
    history = History(world.rpc, world.file.chain)
    jobs = history.jobs
    receipts = _journalled(consumers, jobs) | receipts
    hashes = [to_hex(each) for receipt in receipts.values() for each in receipt.share_hashes]
    shown = set(world.rpc.call("soak_preimages", hashes))
    openable = {job for job, r in receipts.items() if shown.issuperset(map(to_hex, r.share_hashes))}

    def ended(ending):
        return {job for job in jobs if any(record.ending == ending for record in jobs[job])}

    paid, refunded, still_open = ended("Completed"), ended("Refunded"), ended(None)
    wrong = {job for job, receipt in receipts.items() if _is_wrong(jobs[job], receipt)}
    abandoned = {job for job in jobs if jobs[job][0].request.consumer == consumers.idler.address}
    due = _due(soak, jobs)
    happened = {
        "jobs": len(jobs),
        "completed": len(paid - refunded - still_open),
        "refunded": len(refunded - paid - still_open),
        "on two offers": sum(len(records) > 1 for records in jobs.values()),
        "on subsets": sum(any(records[0].request.subset) for records in jobs.values()),
        "wrong commitments": len(wrong),
        "abandoned": len(abandoned),
        "abandoned, and cancelled by the keeper": sum(
            all(record.ended_by == soak.keeper for record in jobs[job]) for job in abandoned
        ),
        "receipts": len(receipts),
        "locked results of refunded jobs": len(refunded & receipts.keys()),
        **history.changes,
        "events lost": world.rpc.call("soak_lost"),
        "wei paid": -sum(due[consumer.address] for consumer in consumers.all),
    }
    faults = {
        "wei unaccounted for": sum(abs(g - due[who]) for who, g in soak.books.close().items()),
        "results had unpaid": len(openable & refunded),
        "jobs paid in part": len(paid & refunded),
        "receipts with other datasets": sum(
            receipt.datasets != tuple(dataset.id for dataset in _covered(jobs[job]))
            for job, receipt in receipts.items()
        ),
        "uses spent by wrong commitments": sum(
            not record.use_returned for job in wrong for record in jobs[job]
        ),
        "stuck jobs": len(unfinished | still_open),
        "wrong endings": sum(
            consumers.results.get(to_hex(job)) != (_result(records) if job in paid else None)
            for job, records in jobs.items()
        ),
        # Else the checks of receipts and of shares could pass by being blind.
        "paid jobs whose receipt or shares went unseen": len(paid - refunded - openable),
    }
    return happened, faults


def _wind_up(soak):
    """Returns the jobs that `resume` did not end. The keeper alone has to end all others."""
    world, consumers = soak.world, soak.consumers
    soak.resume()
    unfinished = world.open_jobs(*consumers.labs)
    consumers.let_keeper_reject()
    world.skip(LONG + world.file.chain.margin)
    waited(lambda: not world.ledger.open)
    for consumer in consumers.all:
        for job in consumer.jobs():
            if job.state == "completed" and job.job not in consumers.results:
                consumers.keep(*(each.result for each in consumer.resume(job.job)))
        consumer.withdraw()
    for owner in soak.owners.all.values():
        with suppress(PrivacyGuardError):  # without ether, it stays owed to her
            owner.withdraw()
    return unfinished


def _journalled(consumers, jobs):
    """A consumer who was killed had a process of her own, and left her receipt here."""
    entries = map(consumers.labs[0]._journal.load, jobs)
    return {entry.job.hash: entry.outcome.receipt for entry in entries if entry and entry.outcome}


def _is_wrong(records, receipt):
    pairs = zip(records, receipt.share_hashes, strict=True)
    return any(record.share_hash not in (None, right) for record, right in pairs)


def _covered(records):
    return [dataset for record in records for dataset in record.datasets]


def _result(records):
    return {"groups": [{"count": sum(dataset.rows for dataset in _covered(records))}]}


def _due(soak, jobs):
    """What each should have gained follows from the results that the consumers hold."""
    due = Counter()
    for job, records in jobs.items():
        for dataset in _covered(records) if to_hex(job) in soak.consumers.results else ():
            consumer = records[0].request.consumer
            due.update({consumer: -PRICE, dataset.owner: PRICE - FEE, soak.keeper: FEE})
    return due
