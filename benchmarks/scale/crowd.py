"""One job on very many datasets: 20,000 owners, and a store that is slow to answer."""

import subprocess
import sys
import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from benchmarks import jobs
from benchmarks.clock import in_turns
from benchmarks.owners import enrol_many
from benchmarks.report import Report, table, target
from benchmarks.scale import slow_store
from privacyguard import Network
from privacyguard.client.chain.faucet import top_up
from privacyguard.client.connection import Connection
from privacyguard.trusted.chain.rpc import Rpc


def many_owners(setting):
    sizes, rounds = setting.size(((2000, 20_000), 3), ((2, 4), 1))
    (few, _, _), (many, _, memory) = found = jobs.growing(setting, sizes, rounds)
    return Report(
        jobs.owners_table(sizes, found),
        target(
            f"at most 12 times the time of {sizes[0]:,}, and under 2 GB in all",
            f"{many / few:.1f} times, and {memory / 1000:.2f} GB",
        ),
    )


def in_a_bucket(setting):
    size, rounds = setting.size((1600, 5), (4, 1))
    with ExitStack() as stack:
        command = [sys.executable, "-P", Path(slow_store.__file__)]
        command.append(stack.enter_context(tempfile.TemporaryDirectory()))
        server = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
        stack.callback(server.kill)
        store = f"s3://bucket?endpoint={server.stdout.readline().strip()}&region=here"
        stack.enter_context(setting.devnet())
        devnet = setting.services
        cee = devnet.spawn("both", "cee")
        cee.assign(**devnet.layout.cee_task(stores=[store, devnet.layout.store.as_uri()]))
        devnet.network.replace(cee=cee.url()).save(devnet.home.network_path)
        network, far = Network(Connection(devnet.home, None)), setting.rich_broker(store=store)
        publisher, lab = network.owner("publisher"), network.consumer("lab")
        top_up(Rpc(network.rpc), lab.address, 1000 * 10**18)
        policy = setting.adult.policy("aggregate")
        offers = [publisher.open(policy, keeper=url).offer for url in (None, far)]
        for offer in offers:
            enrol_many(network, setting.adult, offer, range(size))
        local, slow = in_turns(rounds, *(partial(jobs.counted, lab, o, size) for o in offers))
    headings = "Datasets", "On a local disk", f"At {slow_store.DELAY * 1000:.0f} ms a read"
    return Report(
        table(headings, [(size, f"{local:.2f} s", f"{slow:.2f} s")]),
        target("at most 3 times as long", f"{slow / local:.2f} times"),
    )
