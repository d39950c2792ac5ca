"""Gas from anvil's receipts, for each call and for a market's first job from nothing."""

from benchmarks.plot import Plot
from benchmarks.report import Report, table
from harness.anvil import anvil
from harness.market import TIMEOUT
from harness.quick_market import QuickBench
from privacyguard.trusted import limits
from privacyguard.trusted.chain.rpc import Rpc

# Published in the paper, under 2019's rules: for an owner's contract, and for the broker's.
PAPER = {
    "Deploy": (951_747, 846_794),
    "Open an offer": ("", ""),
    "Register": (156_414, 125_392),
    "Register, replacing": (30_121, 45_177),
    "Cancel": (81_998, 66_954),
    "Confirm, 1 owner": ("", 92_498),
    "Confirm, 10 owners": ("", 227_498),
    "Request, 1 owner": ("", 80_717),
    "Request, 10 owners": ("", 236_525),
    "ComputationComplete, 1 owner": ("", 134_563),
    "ComputationComplete, 10 owners": ("", 288_681),
    "CompleteTransaction, 1 owner": ("", 91_323),
    "CompleteTransaction, 10 owners": ("", 168_651),
}
PAPER_FURTHER_OWNER = {"broker": 214_409, "agents": 430_750}

# Measured on the authors' contracts, under Prague rules. By owners: `confirm` and a first job.
THEIR_BROKER = {1: 47_985 + 450_372, 10: 249_090 + 898_608, 160: 3_600_840 + 8_369_196}
THEIR_BROKER_DEPLOY, THEIR_BROKER_REGISTER = 787_117, 163_254
THEIR_AGENT = 702_224 + 135_580 + 439_026  # deploy, register and a first job

IEXEC = 554_446 + 730_027  # published: registering a dataset, and a job in Boost mode


def _spent(bench, action):
    """The gas of every block that the action causes."""
    first = bench.rpc.block().number + 1
    action()
    numbers = range(first, bench.rpc.block().number + 1)
    blocks = (bench.rpc.call("eth_getBlockByNumber", hex(number), False) for number in numbers)
    return sum(int(block["gasUsed"], 16) for block in blocks)


def _calls(bench):
    deployed = bench.rpc.call("eth_getBlockByNumber", hex(bench.market.settings.start_block), False)
    gas = {"Deploy": int(deployed["gasUsed"], 16)}
    for size, owners in ((1, "1 owner"), (10, "10 owners")):
        listing = bench.open()
        gas["Open an offer"] = bench.last.gas
        _, gas[f"Confirm, {owners}"] = bench.confirm(listing, [bench.key() for _ in range(size)])
        ticket = bench.request(listing)
        gas[f"Request, {owners}"] = bench.last.gas
        bench.commit(ticket)
        gas[f"ComputationComplete, {owners}"] = bench.last.gas
        bench.complete(ticket)
        gas[f"CompleteTransaction, {owners}"] = bench.last.gas
    owner = bench.account()
    dataset = bench.register(listing, owner)
    gas["Register"] = bench.last.gas
    bench.register(listing, owner, dataset)
    gas["Register, replacing"] = bench.last.gas
    ticket = bench.request(listing)
    bench.skip(TIMEOUT + 1)
    gas["Cancel"] = bench.send(bench.consumer, bench.market.cancel(bench.requests(ticket))).gas
    return gas


def _total(bench, size, *, agents):
    """Up to the end of the first job, and then with every owner's withdrawal."""
    keepers, datasets = [bench.account() for _ in range(size if agents else 1)], []

    def sell():
        listings = [bench.open(keeper, allow_combining=agents) for keeper in keepers]
        for listing, keeper in zip(listings, keepers, strict=True):
            owners = [bench.key() for _ in range(size // len(keepers))]
            for at in range(0, len(owners), limits.BATCH):
                datasets.extend(bench.confirm(listing, owners[at : at + limits.BATCH], keeper)[0])
        bench.job(*listings)

    sold = _spent(bench, sell)
    return sold, sold + _spent(bench, lambda: [bench.withdraw(d.owner, d) for d in datasets])


def compare(setting):
    sizes = setting.size((1, 10, 160), (1, 10))
    with anvil("--auto-impersonate") as url:
        bench = QuickBench(Rpc(url))
        calls = _calls(bench)
        broker, agents = ([_total(bench, n, agents=own) for n in sizes] for own in (False, True))
    lines = {
        "Broker": [sold for sold, _ in broker],
        "Broker, withdrawn": [paid for _, paid in broker],
        "Authors' broker": [
            THEIR_BROKER_DEPLOY + n * THEIR_BROKER_REGISTER + THEIR_BROKER[n] for n in sizes
        ],
        "Agents": [sold for sold, _ in agents],
        "Agents, withdrawn": [paid for _, paid in agents],
        "Authors' agents": [n * THEIR_AGENT for n in sizes],
        "iExec": [n * IEXEC for n in sizes],
    }
    published = {
        "Authors' broker": PAPER_FURTHER_OWNER["broker"],
        "Authors' agents": PAPER_FURTHER_OWNER["agents"],
    }
    totals = [
        (name, *gas, (gas[-1] - gas[0]) // (sizes[-1] - 1), published.get(name, ""))
        for name, gas in lines.items()
    ]
    drawn = {name: gas for name, gas in lines.items() if "withdrawn" not in name}
    return Report(
        table(
            ("Call", "Measured here", "Paper: owner's contract", "Paper: broker's"),
            [(name, calls[name], *theirs) for name, theirs in PAPER.items()],
        ),
        table(("In total, by owners", *sizes, "Each further", "Paper: each further"), totals),
        plot=Plot("Gas up to the end of a first job", "Owners", sizes, drawn),
    )
