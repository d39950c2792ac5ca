"""Many owners at one broker, at the same moment."""

import time
from contextlib import contextmanager
from functools import partial

import dcap_qvl

from benchmarks.clock import at_once, in_turns, timed
from benchmarks.owners import make_owners
from benchmarks.plot import Plot
from benchmarks.report import Report, table, target
from privacyguard.trusted.chain.rpc import Rpc

PAPER = "Published: 160 owners take 110.2 s in turn, and 10.4 s on 64 threads."


def attesting(setting):
    sizes, rounds = setting.size(((1, 10, 40, 160), 5), ((1, 4), 1))
    with setting.devnet() as network:
        connection, owners = network._connection, make_owners(network, sizes[-1], funded=False)
        evidence = connection.keeper_at(None).introduction.evidence

        def attest(_owner):
            """What `publish` and `join` do before they part with a key."""
            connection.verified(connection.keeper_at(None))

        def verify():
            for _ in owners:
                collateral = dcap_qvl.QuoteCollateralV3.from_json(evidence.collateral)
                now = int(time.time())
                dcap_qvl.verify_with_root_ca(evidence.quote, collateral, evidence.root, now)

        attest(owners[0])
        crowds = (partial(at_once, attest, owners[:size]) for size in sizes)
        bare, *seconds = in_turns(rounds, lambda: timed(verify)[0], *crowds)
    rows = [(size, f"{each * 1000:,.0f} ms") for size, each in zip(sizes, seconds, strict=True)]
    lines = {"Attesting": seconds, "Bare checks, pro rata": [bare * n / sizes[-1] for n in sizes]}
    return Report(
        table(("Owners at once", "Until the last has attested"), rows),
        target(
            f"at most 8 times as long as {sizes[-1]} bare verifications, which take "
            f"{bare * 1000:.0f} ms",
            f"{seconds[-1] / bare:.1f} times",
        ),
        PAPER,
        plot=Plot("Seconds to attest the broker", "Owners", sizes, lines),
    )


@contextmanager
def _timed_blocks(rpc, seconds):
    rpc.call("evm_setIntervalMining", seconds)
    yield
    rpc.call("evm_setIntervalMining", 0)
    rpc.call("evm_setAutomine", True)


def _join(network, adult, offer, size, block_time, *, funded):
    """The blocks until the last dataset is on chain, and the seconds until each owner knows."""
    rpc, owners = Rpc(network.rpc), make_owners(network, size, funded=funded)
    tables = [adult.sample(seed) for seed in range(size)]
    first = rpc.block().number + 1

    def join(place):
        owners[place].join(offer, tables[place])

    with _timed_blocks(rpc, block_time):
        seconds = at_once(join, range(size))
    logs = rpc.call("eth_getLogs", {"address": network.market, "fromBlock": hex(first)})
    return max(int(log["blockNumber"], 16) for log in logs) - first + 1, seconds


def joining(setting):
    sizes, block_time = setting.size(((1, 40, 160), 4), ((2,), 1))
    adult = setting.adult
    with setting.devnet() as network:
        offer = network.owner("publisher").publish(adult.sample(0), adult.policy("aggregate")).offer
        found = [
            [_join(network, adult, offer, n, block_time, funded=funded) for funded in (True, False)]
            for n in sizes
        ]
    rows = [
        (size, *(cell for blocks, seconds in kinds for cell in (blocks, f"{seconds:.1f} s")))
        for size, kinds in zip(sizes, found, strict=True)
    ]
    own, batched = (max(row[k][0] for row in found) - found[0][k][0] for k in (0, 1))
    return Report(
        f"A block comes every {block_time} s.",
        table(("Owners at once", "With ether: blocks", "Time", "Without: blocks", "Time"), rows),
        target(
            "all within 3 blocks more than one owner",
            f"{own} more with ether, and {batched} more without",
        ),
        "Published: 160 simultaneous `Register` calls become final on Rinkeby in about 90 s.",
    )
