"""What to offer for gas (EIP-1559), under a ceiling."""

from typing import NamedTuple

from privacyguard.trusted.chain.rpc import NodeError, Rpc
from privacyguard.trusted.errors import UnavailableError

GWEI = 10**9
DEFAULT_CEILING_GWEI = 500


class Fees(NamedTuple):
    tip: int
    most: int  # for a unit of gas, the tip included


def going_rate(rpc: Rpc) -> Fees:
    base = rpc.block().base_fee
    try:
        tip = rpc.number("eth_maxPriorityFeePerGas")
    except NodeError:  # older nodes of private networks lack it
        tip = max(rpc.number("eth_gasPrice") - base, 0)
    return Fees(tip, 2 * base + tip)


def first_offer(rpc: Rpc, ceiling: int) -> Fees:
    tip, most = going_rate(rpc)
    if (base := (most - tip) // 2) > ceiling:
        raise UnavailableError(
            f"Gas costs {base / GWEI:.4g} gwei, and the ceiling is {ceiling / GWEI:.4g}. Nothing "
            "was sent. Try again later, or raise `max_fee_gwei`.",
            code="fee-ceiling",
        )
    return Fees(min(tip, ceiling), min(most, ceiling))


def higher_offer(rpc: Rpc, before: Fees, ceiling: int) -> Fees | None:
    """None if the ceiling leaves no room for the tenth more that nodes ask of a replacement."""
    if not (going := going_rate(rpc)).most and not before.most:
        return None  # Gas is free, and the account may have no ether to offer.
    tip, most = (max(now, old * 5 // 4 + 1) for now, old in zip(going, before, strict=True))
    offer = Fees(min(tip, most, ceiling), min(most, ceiling))
    return (
        offer if all(10 * new >= 11 * old for new, old in zip(offer, before, strict=True)) else None
    )
