"""Signing transactions, sending them, and waiting until they are mined."""

import threading
import time
from dataclasses import dataclass
from typing import Any

from privacyguard.chain.reverts import explain_revert
from privacyguard.chain.rpc import NodeError, Rpc
from privacyguard.errors import PrivacyGuardError, UnavailableError
from privacyguard.protocol.encoding import checksummed, from_hex, to_hex
from privacyguard.protocol.signing import ChainKey
from privacyguard.protocol.units import ETHER

_PATIENCE = 600
_NONCE_TRIES = 20


@dataclass(frozen=True)
class Call:
    to: str | None
    data: bytes = b""
    value: int = 0


@dataclass(frozen=True)
class Mined:
    hash: bytes
    block: int
    gas: int
    cost: int
    succeeded: bool
    created: str | None
    logs: list[dict[str, Any]]


def mined(rpc: Rpc, transaction: bytes) -> Mined | None:
    receipt = rpc.call("eth_getTransactionReceipt", to_hex(transaction))
    if receipt is None:
        return None
    gas, created = int(receipt["gasUsed"], 16), receipt.get("contractAddress")
    return Mined(
        hash=transaction,
        block=int(receipt["blockNumber"], 16),
        gas=gas,
        cost=gas * int(receipt["effectiveGasPrice"], 16),
        succeeded=int(receipt["status"], 16) == 1,
        created=created and checksummed(created),
        logs=receipt["logs"],
    )


def wait_until_mined(rpc: Rpc, transaction: bytes) -> Mined:
    give_up, pause = time.monotonic() + _PATIENCE, 0.02
    while (receipt := mined(rpc, transaction)) is None:
        if time.monotonic() > give_up:
            raise UnavailableError(
                f"Transaction {to_hex(transaction)} is not mined yet. It may still be: look it up "
                "before you try again.",
                code="not-mined",
            )
        time.sleep(pause)
        pause = min(pause * 1.5, 1)
    return receipt


def fees(rpc: Rpc) -> tuple[int, int]:
    """The tip, and the most that a unit of gas may cost."""
    tip = rpc.number("eth_maxPriorityFeePerGas")
    return tip, 2 * rpc.block().base_fee + tip


class Sender:
    def __init__(self, rpc: Rpc, chain_id: int, key: ChainKey) -> None:
        self._rpc, self._chain_id, self._key = rpc, chain_id, key
        self._lock = threading.Lock()

    def can_afford(self, gas: int) -> bool:
        balance = self._rpc.balance(self._key.address)
        return balance > 0 and balance >= gas * fees(self._rpc)[1]

    def estimate(self, call: Call) -> int:
        """This shows the call's data to the node."""
        if call.value:
            self._check_funds(call.value)
        fields = {"from": self._key.address, "data": to_hex(call.data), "value": hex(call.value)}
        try:
            return self._rpc.number(
                "eth_estimateGas", fields | ({"to": call.to} if call.to else {})
            )
        except NodeError as error:
            raise explain_revert(error) from None

    def gas_limit(self, call: Call, spare: int = 0) -> int:
        # State may move before it is mined: a storage word that was in use can be fresh by then.
        gas = self.estimate(call) * 5 // 4 + 50_000 + spare
        return min(gas, 2**24)  # the most that one transaction may use (EIP-7825)

    def submit(self, call: Call, gas: int) -> bytes:
        """Returns the transaction's hash, without waiting."""
        with self._lock:
            return self._broadcast(call, gas)

    def send(self, call: Call) -> Mined:
        transaction = self.submit(call, self.gas_limit(call))
        receipt = wait_until_mined(self._rpc, transaction)
        if not receipt.succeeded:
            self.estimate(call)  # raises the contract's reason, if it still holds
            raise PrivacyGuardError(
                f"Transaction {to_hex(transaction)} was reverted, and cost only gas. Try again.",
                code="reverted",
            )
        return receipt

    def _broadcast(self, call: Call, gas: int) -> bytes:
        from eth_account import Account  # slow to import, and readers never need it

        tip, ceiling = fees(self._rpc)
        self._check_funds(call.value + gas * ceiling)
        transaction: dict[str, Any] = {
            "chainId": self._chain_id,
            "to": call.to or b"",
            "data": call.data,
            "value": call.value,
            "gas": gas,
            "maxFeePerGas": ceiling,
            "maxPriorityFeePerGas": tip,
        }
        for _ in range(_NONCE_TRIES):
            nonce = self._rpc.number("eth_getTransactionCount", self._key.address, "pending")
            signed = Account.sign_transaction(transaction | {"nonce": nonce}, self._key.secret)
            try:
                return from_hex(
                    self._rpc.call("eth_sendRawTransaction", to_hex(signed.raw_transaction))
                )
            except NodeError as error:
                # The node has this very transaction. Under a new nonce it would pay twice.
                if any(sign in error.reason for sign in ("already known", "already imported")):
                    return bytes(signed.hash)
                # Another client of this account took the nonce.
                if not any(sign in error.reason for sign in ("nonce too low", "replacement")):
                    raise
        raise UnavailableError("Other clients of this account keep taking its turn. Try again.")

    def _check_funds(self, needed: int) -> None:
        balance = self._rpc.balance(self._key.address)
        if balance < needed:
            raise PrivacyGuardError(
                f"Account {self._key.address} has {ETHER.show(balance)}, and this needs "
                f"{ETHER.show(needed)}. Send it more ether.",
                code="too-little-ether",
            )
