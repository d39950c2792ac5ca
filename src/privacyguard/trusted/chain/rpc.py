"""JSON-RPC to one Ethereum node. It contacts nothing else."""

import random
import re
import time
from dataclasses import dataclass
from typing import Any

import httpx
from pydantic_core import from_json

from privacyguard.trusted.errors import InputError, UnavailableError
from privacyguard.trusted.protocol.chain_settings import origin
from privacyguard.trusted.protocol.encoding import from_hex
from privacyguard.trusted.wire.pool import connections

# Seconds between tries. Where nothing listens, it is soon clear that waiting won't help.
_BACKOFF = (0.1, 0.2, 0.4, 0.8, 1.6, 3, 5, 8, 12)
_TRIES_TO_CONNECT = 3
_BUSY = re.compile(r"rate.?limit|too many requests|per second", re.IGNORECASE)


class NodeError(UnavailableError):
    """The node answered with an error."""

    code = "node-error"

    def __init__(self, method: str, error: object) -> None:
        self.method = method
        self.reason = str(error.get("message") if isinstance(error, dict) else error)[:300]
        super().__init__(f"The Ethereum node refused {method}: {self.reason}. Try again.")


@dataclass(frozen=True)
class Block:
    number: int
    hash: bytes
    time: int
    base_fee: int
    parent: bytes = b""


class Rpc:
    def __init__(self, url: str, *, enclave: bool = False) -> None:
        if enclave and not origin(url).startswith("https://"):
            raise InputError(
                f"In an enclave, a keeper reads the chain over TLS only, and its `rpc` is "
                f"{origin(url)}. Give an https URL.",
                code="rpc-without-tls",
            )
        self.url, self._enclave = url, enclave

    def call(self, method: str, *params: object) -> Any:
        reply = self._exchange({"jsonrpc": "2.0", "id": 1, "method": method, "params": params})
        if not isinstance(reply, dict) or reply.get("error") or "result" not in reply:
            raise NodeError(method, reply.get("error") if isinstance(reply, dict) else "no answer")
        return reply["result"]

    def number(self, method: str, *params: object) -> int:
        return int(self.call(method, *params), 16)

    def block(self, number: int | None = None) -> Block:
        """The head, unless a number is given."""
        block = self.call(
            "eth_getBlockByNumber", "latest" if number is None else hex(number), False
        )
        if block is None:
            raise NodeError("eth_getBlockByNumber", f"it doesn't have block {number} yet")
        return Block(
            number=int(block["number"], 16),
            hash=from_hex(block["hash"]),
            time=int(block["timestamp"], 16),
            base_fee=int(block["baseFeePerGas"], 16),
            parent=from_hex(block["parentHash"]),
        )

    def balance(self, address: str) -> int:
        return self.number("eth_getBalance", address, "latest")

    def nonce(self, address: str, block: str) -> int:
        return self.number("eth_getTransactionCount", address, block)

    def _exchange(self, request: dict[str, object]) -> object:
        """Tries again with backoff, except to send: only the sender knows when that is safe."""
        pauses = () if str(request["method"]).startswith("eth_send") else _BACKOFF
        for tries, pause in enumerate((*pauses, None), 1):
            try:
                return self._post(request)
            except (httpx.HTTPError, ValueError, _BusyError) as error:
                cause = str(error) if isinstance(error, _BusyError) else type(error).__name__
                absent = isinstance(error, httpx.ConnectError) and tries >= _TRIES_TO_CONNECT
                hopeless = isinstance(error, ValueError | httpx.TimeoutException)
                if pause is None or absent or hopeless:
                    break
                time.sleep(pause * random.uniform(0.5, 1.5))
        raise UnavailableError(
            f"The Ethereum node at {origin(self.url)} doesn't answer ({cause}). "
            "Check that it runs; for a devnet, start `privacyguard devnet`."
        )

    def _post(self, request: dict[str, object]) -> object:
        response = connections(enclave=self._enclave).post(self.url, json=request)
        if response.status_code == 429 or response.status_code >= 500:
            raise _BusyError(f"HTTP {response.status_code}")
        # Unlike `json`, this parser bounds nesting whatever the recursion limit is.
        reply = from_json(response.content)
        error = reply.get("error") if isinstance(reply, dict) else None
        if (
            isinstance(error, dict)
            and _BUSY.search(words := str(error.get("message")))
            and "revert" not in words
        ):
            raise _BusyError("it limits our rate")
        return reply


class _BusyError(Exception):
    pass
