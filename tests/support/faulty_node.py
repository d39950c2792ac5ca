"""A chain with timed blocks, behind a loopback proxy that misbehaves to order."""

import json
import random
import threading
import time
from collections import Counter
from contextlib import ExitStack, suppress
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from eth_account import Account
from eth_account.typed_transactions import TypedTransaction
from hexbytes import HexBytes

from privacyguard.trusted.chain.fees import GWEI
from privacyguard.trusted.chain.rpc import NodeError, Rpc
from privacyguard.trusted.protocol.encoding import from_hex, keccak, to_hex
from tests.support.needs import anvil

BLOCK_SECONDS = 0.15
SEND = "eth_sendRawTransaction"


class HttpError(Exception):
    """Raised by a fault, to answer with this status. With none, the connection is cut."""


@cache
def fields_of(raw):
    return TypedTransaction.from_bytes(HexBytes(raw)).as_dict()


def hash_of(raw):
    return to_hex(keccak(from_hex(raw)))


def until(found, seconds=30):
    give_up = time.monotonic() + seconds
    while not (answer := found()):
        assert time.monotonic() < give_up, "it never happened"
        time.sleep(0.02)
    return answer


class Provider(ExitStack):
    """Another way to a node, which answers with `fault(method, *params)`."""

    def __init__(self, rpc):
        super().__init__()
        self.call = self.fault = rpc.call
        server = self.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), _Handler))
        server.node, self.url = self, f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        self.callback(server.shutdown)


class FaultyNode(ExitStack):
    """`url` answers with `fault(method, *params)`, and `rpc` with the truth.

    Blocks come from a thread, not from anvil's timer, so that a test can hold them back.
    """

    def __init__(self):
        super().__init__()
        self.rpc = Rpc(self.enter_context(anvil("--no-mining")))
        self.mining, self._stopping = threading.RLock(), threading.Event()
        self.mend()
        server = self.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), _Handler))
        server.node, self.url = self, f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        self.callback(server.shutdown)
        miner = threading.Thread(target=self._mine_in_time, daemon=True)
        miner.start()
        self.callback(miner.join)
        self.callback(self._stopping.set)

    def mend(self):
        with self.mining:
            self.fault, self.base_fee, self.fired = self.call, GWEI, Counter()
            self.paused, self._underpriced = False, {}

    def call(self, method, *params):
        """An honest answer. anvil drops what is priced below the base fee. Here it waits."""
        if method == SEND:
            with self.mining:
                return self._send(*params)
        answer = self.rpc.call(method, *params)
        if method == "eth_getTransactionCount" and params[1] == "pending":
            while (params[0], int(answer, 16)) in self._underpriced:
                answer = hex(int(answer, 16) + 1)
        return answer

    def _send(self, raw):
        new, slot = fields_of(raw), (Account.recover_transaction(raw), fields_of(raw)["nonce"])
        if old := self._underpriced.get(slot):
            fees = "maxFeePerGas", "maxPriorityFeePerGas"
            if any(10 * new[fee] < 11 * fields_of(old)[fee] for fee in fees):
                reason = "already known" if old == raw else "replacement transaction underpriced"
                raise NodeError(SEND, reason)
            del self._underpriced[slot]
        if new["maxFeePerGas"] >= self.base_fee:
            return self.rpc.call(SEND, raw)
        self._underpriced[slot] = raw
        return hash_of(raw)

    def mine(self, blocks=1):
        with self.mining:
            for _ in range(blocks):
                self.rpc.call("anvil_setNextBlockBaseFeePerGas", hex(self.base_fee))
                self.rpc.call("evm_mine")
                for slot, raw in list(self._underpriced.items()):
                    if fields_of(raw)["maxFeePerGas"] >= self.base_fee:
                        with suppress(NodeError):
                            self.rpc.call(SEND, self._underpriced.pop(slot))

    def _mine_in_time(self):
        while not self._stopping.wait(BLOCK_SECONDS):
            with self.mining:
                self.mine(0 if self.paused else 1)

    def receipt(self, transaction):
        return self.rpc.call("eth_getTransactionReceipt", transaction)

    def remove(self, transaction):
        """Replaces its block and all later ones with empty ones. Returns how many were on top."""
        with self.mining:
            on_top = self.rpc.block().number - int(self.receipt(transaction)["blockNumber"], 16)
            self.rpc.call("anvil_reorg", on_top + 1, [])
            assert self.receipt(transaction) is None
            return on_top

    def lagging(self, blocks, share=1.0):
        """A fault: this share of the calls reaches a node that is some blocks behind."""
        dice = random.Random(0)

        def fault(method, *params):
            if dice.random() >= share:
                return self.call(method, *params)
            return self.as_of(self.rpc.number("eth_blockNumber") - blocks, method, *params)

        return fault

    def as_of(self, head, method, *params):
        call = self.call

        def unknown(number):
            is_newer = number.startswith("0x") and int(number, 16) > head
            self.fired["unknown block"] += is_newer
            return is_newer

        def stale(*old_params):
            answer = call(method, *old_params)
            with suppress(NodeError):
                self.fired[method] += answer != call(method, *params)
            return answer

        match method, params:
            case "eth_getBlockByNumber", ("latest", full):
                return stale(hex(head), full)
            case "eth_getBlockByNumber", (number, _) if unknown(number):
                return None
            case "eth_getLogs", ({"blockHash": wanted},):
                block = call("eth_getBlockByHash", wanted, False)
                if not block or unknown(block["number"]):
                    raise NodeError(method, "unknown block")
            case "eth_getLogs", _:
                logs = call(method, *params)
                kept = [log for log in logs if int(log["blockNumber"], 16) <= head]
                self.fired[method] += kept != logs
                return kept
            case "eth_getTransactionReceipt", _:
                receipt = call(method, *params)
                if receipt and int(receipt["blockNumber"], 16) > head:
                    self.fired[method] += 1
                    return None
                return receipt
            case "eth_estimateGas", (fields,):
                return call(method, fields, hex(head))
            case (("eth_getTransactionCount" | "eth_getBalance" | "eth_call"), (subject, block)):
                if unknown(block):
                    raise NodeError(method, "header not found")
                if not block.startswith("0x"):
                    return stale(subject, hex(head))
        return call(method, *params)


class _Handler(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def do_POST(self):
        request = json.loads(self.rfile.read(int(self.headers["content-length"])))
        try:
            reply = {"result": self.server.node.fault(request["method"], *request["params"])}
            status, body = 200, json.dumps(reply)
        except NodeError as error:
            status, body = 200, json.dumps({"error": {"code": -32000, "message": error.reason}})
        except HttpError as error:
            if not error.args:
                self.close_connection = True
                return
            status, body = error.args[0], "<html>Not now</html>"
        self.send_response(status)
        self.send_header("content-length", str(len(body)))
        self.end_headers()
        self.wfile.write(body.encode())

    def log_message(self, *_):
        pass
