"""JSON-RPC to one Ethereum node. It contacts nothing else."""

from dataclasses import dataclass
from typing import Any

import httpx
from pydantic_core import from_json

from privacyguard.errors import InputError, UnavailableError
from privacyguard.protocol.chain_settings import origin
from privacyguard.protocol.encoding import from_hex
from privacyguard.wire.connections import connections


class NodeError(UnavailableError):
    """The node answered with an error."""

    code = "node-error"

    def __init__(self, method: str, error: object) -> None:
        self.reason = str(error.get("message") if isinstance(error, dict) else error)[:300]
        super().__init__(f"The Ethereum node refused {method}: {self.reason}. Try again.")


@dataclass(frozen=True)
class Block:
    number: int
    hash: bytes
    time: int
    base_fee: int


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
        )

    def balance(self, address: str) -> int:
        return self.number("eth_getBalance", address, "latest")

    def _exchange(self, request: dict[str, object]) -> object:
        try:
            # Unlike `json`, this parser bounds nesting whatever the recursion limit is.
            client = connections(enclave=self._enclave)
            return from_json(client.post(self.url, json=request).content)
        except (httpx.HTTPError, ValueError) as error:
            raise UnavailableError(
                f"The Ethereum node at {origin(self.url)} doesn't answer ({type(error).__name__}). "
                "Check that it runs; for a devnet, start `privacyguard devnet`."
            ) from None
