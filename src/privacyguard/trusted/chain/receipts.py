"""What became of a transaction."""

from dataclasses import dataclass
from typing import Any

from privacyguard.trusted.chain.rpc import Rpc
from privacyguard.trusted.protocol.encoding import checksummed, from_hex, to_hex

_RECENT_BLOCKS = 120  # most nodes keep the state of 128


@dataclass(frozen=True)
class Mined:
    hash: bytes
    block: int
    gas: int
    cost: int
    succeeded: bool
    created: str | None
    logs: list[dict[str, Any]]
    l1_fee: int  # the part of its cost that a layer 2 adds


def mined(rpc: Rpc, transaction: bytes) -> Mined | None:
    receipt = rpc.call("eth_getTransactionReceipt", to_hex(transaction))
    if receipt is None:
        return None
    gas, created = int(receipt["gasUsed"], 16), receipt.get("contractAddress")
    l1_fee = int(receipt.get("l1Fee") or "0", 16)
    return Mined(
        hash=transaction,
        block=int(receipt["blockNumber"], 16),
        gas=gas,
        cost=gas * int(receipt["effectiveGasPrice"], 16) + l1_fee,
        succeeded=int(receipt["status"], 16) == 1,
        created=created and checksummed(created),
        logs=receipt["logs"],
        l1_fee=l1_fee,
    )


def user_of_nonce(rpc: Rpc, address: str, nonce: int, head: int) -> tuple[bytes, int] | None:
    """The hash and the block of the transaction that used a nonce lately, if the node shows it."""
    for number in range(head, max(head - _RECENT_BLOCKS, 0), -1):
        if rpc.nonce(address, hex(number - 1)) <= nonce:
            block = rpc.call("eth_getBlockByNumber", hex(number), True)
            for sent in block["transactions"] if block else ():
                if (checksummed(sent["from"]), int(sent["nonce"], 16)) == (address, nonce):
                    return from_hex(sent["hash"]), number
            break
    return None
