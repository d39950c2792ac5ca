"""What happened, from every block's receipts. It rests on no `eth_getLogs`, and on no ledger."""

from collections import Counter, defaultdict
from dataclasses import dataclass

from privacyguard.trusted.chain import abi
from privacyguard.trusted.protocol.encoding import checksummed
from privacyguard.trusted.protocol.structs import Dataset, Request


@dataclass
class Record:
    request: Request
    datasets: list[Dataset]  # that it covers, in a receipt's order
    share_hash: bytes | None = None
    ending: str | None = None  # Completed or Refunded
    ended_by: str | None = None
    use_returned: bool = False


class History:
    def __init__(self, rpc, chain):
        self.jobs, self.changes = defaultdict(list), Counter()
        self._active, self._picked, self._records = defaultdict(dict), [], {}
        for number in range(chain.start_block, rpc.block().number + 1):
            for sent in rpc.call("eth_getBlockByNumber", hex(number), False)["transactions"]:
                receipt = rpc.call("eth_getTransactionReceipt", sent)
                logs = (
                    log for log in receipt["logs"] if checksummed(log["address"]) == chain.market
                )
                events = [abi.decode_event(log) for log in logs]
                for event in events:
                    self._apply(event.name, event.args, checksummed(receipt["from"]))
                self._count(Counter(event.name for event in events))

    def _count(self, names):
        replaced = min(names["Confirmed"], names["Revoked"])
        self.changes["joins"] += names["Confirmed"] - replaced
        self.changes["revocations"] += names["Revoked"] - replaced
        self.changes["replacements"] += replaced

    def _apply(self, name, args, sender):
        match name:
            case "Confirmed":
                dataset = Dataset.from_abi(args["dataset"])
                self._active[dataset.terms][dataset.id] = dataset
            case "Revoked":
                self._active[Dataset.from_abi(args["dataset"]).terms].pop(args["id"], None)
            case "Picked":
                self._picked.append(args["dataset"])
            case "Requested":
                request = Request.from_abi(args["request"])
                active = self._active[request.terms]
                record = Record(request, [active[each] for each in sorted(self._picked or active)])
                self._records[request.terms, request.number], self._picked = record, []
                self.jobs[args["job"]].append(record)
            case "Committed":
                self._records[args["terms"], args["number"]].share_hash = args["shareHash"]
            case "Completed" | "Refunded":
                record = self._records[args["terms"], args["number"]]
                record.ending, record.ended_by = name, sender
                record.use_returned = args.get("useReturned", False)
