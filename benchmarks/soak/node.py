"""The soak's node, as a process: one chain, with a door for each side that can lose logs.

It notes every word that any call shows it, since a share is public from then on. The door at `/`
loses nothing, and takes the `soak_` methods. It ends when its standard input does.
"""

import select
import sys
import threading
from collections import Counter
from contextlib import suppress

from starlette.applications import Starlette
from starlette.routing import Route

from harness.world import served
from privacyguard.dev.chain import node
from privacyguard.dev.chain.evm import EmbeddedChain
from privacyguard.dev.chain.transactions import read_transaction
from privacyguard.trusted.chain import abi
from privacyguard.trusted.errors import PrivacyGuardError
from privacyguard.trusted.protocol.encoding import keccak, to_hex

SIDES = ("keeper", "clients")
_BLOCK_SECONDS = 2


class Notes:
    def __init__(self, chain):
        self._chain, self._lock = chain, threading.Lock()
        self._words, self._lost = set(), set()
        self._losing = (), (), 0

    def soak_lose(self, sides, names):
        """Until the next call, these sides get no event of these names from a later block."""
        self._losing = sides, names, self._chain.height

    def soak_lost(self):
        """How many events each side has missed at least once, by name."""
        with self._lock:
            return {s: Counter(name for side, name, *_ in self._lost if side == s) for s in SIDES}

    def soak_preimages(self, hashes):
        """Those of these hashes whose preimage was in any call."""
        with self._lock:
            return list({to_hex(keccak(word)) for word in self._words}.intersection(hashes))

    def hear(self, method, params):
        found = list(_blobs(params))
        if method == "eth_sendRawTransaction":
            with suppress(PrivacyGuardError):
                found += [read_transaction(raw).call.data for raw in found]
        with self._lock:
            for blob in found:  # a selector comes before the words
                self._words.update(
                    blob[at : at + 32] for at in range(len(blob) % 32, len(blob), 32)
                )

    def keeps(self, side, log):
        sides, names, since = self._losing
        if side not in sides or int(log["blockNumber"], 16) <= since:
            return True
        if (name := abi.decode_event(log).name) not in names:
            return True
        with self._lock:
            self._lost.add((side, name, log["transactionHash"], log["logIndex"]))
        return False


def _blobs(value):
    if isinstance(value, dict | list):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _blobs(each)
    elif isinstance(value, str) and len(value) >= 64:
        with suppress(ValueError):
            yield bytes.fromhex(value.removeprefix("0x"))


class Door(node.Node):
    def __init__(self, chain, notes, side):
        super().__init__(chain)
        self._notes, self._side = notes, side

    def handle(self, request):
        method, params = request["method"], request["params"]
        if method.startswith("soak_") and not self._side:
            result = getattr(self._notes, method)(*params)
            return {"jsonrpc": "2.0", "id": request["id"], "result": result}
        self._notes.hear(method, params)
        reply = super().handle(request)
        if method == "eth_getLogs" and "result" in reply:
            reply["result"] = [log for log in reply["result"] if self._notes.keeps(self._side, log)]
        return reply


def main():
    chain, routes = EmbeddedChain(), []
    notes = Notes(chain)
    for side in ("", *SIDES):
        [route] = node.app(Door(chain, notes, side)).routes
        routes.append(Route(f"/{side}", route.endpoint, methods=["POST"]))
    with served(lambda _: Starlette(routes=routes)) as url:
        print(url, flush=True)
        # A keeper does its chores at new blocks, which a real chain has even while all wait.
        while not select.select([sys.stdin], [], [], _BLOCK_SECONDS)[0]:
            chain.mine()


if __name__ == "__main__":
    main()
