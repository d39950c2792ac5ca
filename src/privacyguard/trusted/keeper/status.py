"""How a process's keepers are doing, for its operator. All of it is on chain anyway."""

import time
from collections.abc import Sequence

from privacyguard.trusted.keeper.core import Keeper
from privacyguard.trusted.wire.gate import Gauges


def problems(keepers: Sequence[Keeper]) -> list[str]:
    if behind := keepers[0].host.history.problem:
        return [behind]
    found = [warning for keeper in keepers if (warning := keeper.fuel.warning)]
    if (age := _head_age(keepers[0])) > keepers[0].settings.chain.max_head_age:
        found.append(f"The newest block is {age:.0f} seconds old. Check the node.")
    return found


def gauges(keepers: Sequence[Keeper]) -> Gauges:
    def open_requests() -> int:
        if keepers[0].host.history.problem:
            return 0
        with keepers[0].index.read(fresh=False) as ledger:
            return sum(len(list(ledger.open_at(keeper.address))) for keeper in keepers)

    return {
        "datasets": ("Keys held", lambda: sum(len(k.custody.items()) for k in keepers)),
        "open_requests": ("Requests that are not settled", open_requests),
        "head_age_seconds": ("Age of the newest block seen", lambda: _head_age(keepers[0])),
        "balance_wei": ("The least that a keeper has", lambda: min(k.fuel.wei for k in keepers)),
    }


def _head_age(keeper: Keeper) -> float:
    return time.time() - keeper.index.head.time
