"""A leader's books: which datasets are in which shard, and the one partial of each."""

import threading
import time
from collections import defaultdict
from collections.abc import Sequence

from privacyguard.trusted.attestation.verify import verify_statement
from privacyguard.trusted.errors import InputError, PolicyError, PrivacyGuardError
from privacyguard.trusted.protocol import partials, sealing
from privacyguard.trusted.protocol.shape import EACH_OWNER
from privacyguard.trusted.protocol.units import to_time
from privacyguard.trusted.wire.cee_messages import Grant
from privacyguard.trusted.wire.shard_messages import (
    Assignment,
    AttestedFollower,
    Missing,
    StoredKey,
)

# Each further run of a shard lets her time it again, before she has paid.
TRIES = 4


class Shards:
    def __init__(self, whole: Assignment, grants: Sequence[Grant], wanted: int) -> None:
        """Each shard's reply key derives from that of `whole`, which never leaves."""
        self._whole = whole
        self._keys = split(whole.keys, wanted, by_owner=whole.shape.unit in (EACH_OWNER, "id"))
        self._trusts = {(g.cees.encode(), g.time): (g.cees, g.time) for g in grants}
        self._tries = [0] * len(self._keys)
        self._partials: dict[int, bytes | None] = {}
        self._lock = threading.Lock()
        self._deadline = time.monotonic() + whole.seconds

    def missing(self) -> Missing:
        return Missing(shards=tuple(n for n in range(len(self._keys)) if n not in self._partials))

    def assign(self, shard: int, attested: AttestedFollower) -> bytes:
        reply_key = self._reply_key(shard)
        follower, evidence = attested.follower, attested.evidence
        waited = int(time.monotonic() - self._deadline) + self._whole.seconds
        verified = [
            verify_statement(follower, evidence, trust, role="cee", now=to_time(granted + waited))
            for trust, granted in self._trusts.values()
        ]
        with self._lock:
            self._tries[shard] += 1
            if self._tries[shard] > TRIES:
                raise PolicyError(
                    f"Shard {shard + 1} was lost {TRIES} times. Check the cluster, and run the "
                    "job again.",
                    code="too-many-tries",
                )
        return self._whole.replace(keys=self._keys[shard], reply_key=reply_key).seal(verified[0])

    def take(self, shard: int, locked: bytes) -> None:
        self._partials.setdefault(shard, partials.unlock(self._reply_key(shard), locked, shard))

    def gathered(self) -> list[bytes | None]:
        if missing := self.missing().shards:
            raise PrivacyGuardError(
                f"The partial of shard {missing[0] + 1} never came. Run the job again.",
                code="missing-partial",
            )
        return [self._partials[shard] for shard in range(len(self._keys))]

    def _reply_key(self, shard: int) -> bytes:
        # A follower is judged by the grants' time, and they don't outlast their requests.
        if time.monotonic() > self._deadline:
            raise PolicyError(
                "The run outlasted the offer's timeout. Run it again.", code="overdue"
            )
        if shard >= len(self._keys):
            raise InputError(f"The run has no shard {shard + 1}.")
        return sealing.derive(self._whole.reply_key, "shard", shard.to_bytes(4))


def split(
    keys: Sequence[StoredKey], wanted: int, *, by_owner: bool = False
) -> list[tuple[StoredKey, ...]]:
    """Runs of whole datasets, in order, with about equal rows. Only public figures decide.

    `by_owner` keeps each owner's datasets together, and so each person's rows.
    """
    runs: defaultdict[object, list[StoredKey]] = defaultdict(list)
    for place, stored in enumerate(keys):
        runs[stored.key.dataset.owner if by_owner else place].append(stored)
    total, before = sum(stored.key.dataset.rows for stored in keys), 0
    shards: list[list[StoredKey]] = [[] for _ in range(wanted)]
    for run in runs.values():
        rows = sum(stored.key.dataset.rows for stored in run)
        shards[min((2 * before + rows) * wanted // (2 * total or 1), wanted - 1)] += run
        before += rows
    return [tuple(shard) for shard in shards if shard]
