"""Runs jobs on real processes, with random kills, joins and revocations, and audits the end.

`python -m benchmarks.soak [JOBS] [--seed N]`. Needs Linux. The seed fixes the choices, but not
the step that a kill happens to hit. Kills fall in the middle of the soak, so that memory can be
compared within a long life of each service, and between its first life and its last.
"""

import argparse
import json
import logging
import random
import signal
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from benchmarks.memory import megabytes
from harness.books import Books
from harness.mortals import MortalWorld
from harness.world import policy, rows
from privacyguard import PrivacyGuardError

PRICE, FEE, ROWS, LIMIT = 10**16, 2 * 10**14, 20, "1 ETH"
AT_ONCE, MOST_DATASETS = 3, 5
CALM = 0.3  # of the jobs, at the start and again at the end
GROWTH = 1.1  # the most that counts as flat


class Soak:
    def __init__(self, world, seed):
        self.world, self.random, self.counts = world, random.Random(seed), Counter()
        self.services = {"keeper": world.broker, "cee": world.cee}
        self.labs = [world.consumer() for _ in range(AT_ONCE)]
        self.owners, self.results, self.round_seconds = [world.owner()], {}, 1
        first = self.owners[0].publish(rows(ROWS), policy())
        self.offer, self.active = first.offer, [(self.owners[0], first.id)]
        self.keeper = world.network.offer(self.offer).keeper
        self.books = Books(world, self.keeper, *(a.address for a in self.labs + self.owners))

    def until(self, jobs, *, kills=False):
        for _ in range(5 * jobs):
            if len(self.world.ledger.jobs) >= jobs:
                return
            self._round(min(AT_ONCE, jobs - len(self.world.ledger.jobs)), kills)
        sys.exit("Jobs no longer reach the chain.")

    def _round(self, size, kills):
        choose, started = self.random, time.monotonic()
        victim = choose.choice(["keeper", "cee", "consumer", None]) if kills else None
        delay, labs = choose.random() * self.round_seconds, self.labs[:size]
        change = choose.random() < 0.25 and self._choose_change()
        with ThreadPoolExecutor(AT_ONCE + 1) as pool:
            if victim == "consumer":
                doomed = self.world.client(labs.pop(), offer=self.offer, max_price=LIMIT)
            work = [pool.submit(self._buy, lab, kills) for lab in labs]
            changing = change and pool.submit(change)
            time.sleep(delay if victim else 0)
            if victim == "consumer":
                doomed.kill()
                self.counts["consumer kills"] += doomed.wait() == -signal.SIGKILL
            elif victim:
                self.restart(victim)
                self.counts[f"{victim} kills"] += 1
            for future in work:
                future.result()
        if changing and isinstance(changing.exception(), PrivacyGuardError) and victim == "keeper":
            change()
        elif changing:
            changing.result()
        if victim:
            for lab in self.labs:
                self._keep(*(job.result for job in lab.resume() if job.result))
        else:
            self.round_seconds = time.monotonic() - started

    def restart(self, name):
        self.services[name].stop()
        self.services[name].start()

    def _buy(self, lab, kills):
        try:
            self._keep(lab.run(self.offer, max_price=LIMIT))
        except PrivacyGuardError as error:
            self.counts[f"error {error.code}"] += 1
            self.counts["errors without a cause"] += not kills and error.code != "revoked"

    def _keep(self, *results):
        self.results |= {result.job: result.json for result in results}

    def _choose_change(self):
        if self.random.randrange(1, MOST_DATASETS) < len(self.active):
            owner, dataset = self.active.pop(self.random.randrange(len(self.active)))
            self.counts["revocations"] += 1
            return lambda: owner.revoke(dataset)
        self.owners.append(owner := self.world.owner(funded=self.random.random() < 0.5))
        self.books.add(owner.address)
        self.counts["joins"] += 1
        return lambda: self._join(owner)

    def _join(self, owner):
        try:
            owner.join(self.offer, rows(ROWS))
        except PrivacyGuardError as error:
            if error.code != "exact-copy":
                raise
        [dataset] = owner.usage().datasets
        self.active.append((owner, dataset.id))

    def calm_stretch(self, start, end):
        """Each service's megabytes, once it is warm and at the end."""
        found = {name: [] for name in self.services}
        for jobs in start + (end - start) // 3, end:
            self.until(jobs)
            for name, service in self.services.items():
                found[name].append(round(megabytes(service.process.pid, "VmRSS"), 1))
        return found

    def audit(self):
        """What each should have gained follows from the results that the consumers hold."""
        due, states, wrong = Counter(), Counter(), 0
        for lab in self.labs:
            for job in lab.jobs():
                states[job.state] += 1
                if job.state == "completed" and job.job not in self.results:
                    self._keep(*(each.result for each in lab.resume(job.job) if each.result))
            lab.withdraw()
        ledger = self.world.ledger
        for (consumer, job), [escrow] in ledger.jobs.items():
            datasets = ledger.numbered(self.offer).datasets_of(escrow)
            result = self.results.get(f"0x{job.hex()}")
            right = {"groups": [{"count": ROWS * len(datasets)}]}
            wrong += result != (right if escrow.state == "completed" else None)
            for dataset in datasets if result else ():
                due.update({consumer: -PRICE, dataset.owner: PRICE - FEE, self.keeper: FEE})
        for owner in self.owners:
            with suppress(PrivacyGuardError):  # without ether, it stays owed to her
                owner.withdraw()
        gains = self.books.close()
        return {
            "jobs": dict(states),
            "wei paid": -sum(due[lab.address] for lab in self.labs),
            "wei unaccounted for": sum(abs(gain - due[who]) for who, gain in gains.items()),
            "stuck jobs": len(ledger.open),
            "wrong endings": wrong,
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="?", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0)
    options, started = parser.parse_args(), time.monotonic()
    logging.disable(logging.WARNING)
    jobs, calm = options.jobs, int(options.jobs * CALM)
    with tempfile.TemporaryDirectory() as path, MortalWorld(Path(path), stepping=False) as world:
        soak = Soak(world, options.seed)
        first = soak.calm_stretch(0, calm)
        soak.until(jobs - calm, kills=True)
        for name in soak.services:
            soak.restart(name)
        last = soak.calm_stretch(jobs - calm, jobs)
        report = {"errors without a cause": 0} | soak.counts | soak.audit()
    faults = ["wei unaccounted for", "stuck jobs", "wrong endings", "errors without a cause"]
    failed = [fault for fault in faults if report[fault]]
    for name in first:
        (a, b), (c, d) = first[name], last[name]
        report[f"{name} MB"] = {"first life": [a, b], "last life": [c, d]}
        if max(b / a, d / c, d / b) > GROWTH:
            failed.append(f"{name} memory")
    report |= {"seconds": round(time.monotonic() - started), "failed": failed}
    print(json.dumps(report, indent=1))
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
