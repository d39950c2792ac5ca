"""Ether on a development chain, from the node's unlocked accounts."""

from privacyguard.chain.rpc import Rpc
from privacyguard.chain.sender import wait_until_mined
from privacyguard.errors import InputError
from privacyguard.protocol.encoding import from_hex

ACCOUNT_FUNDS = 20 * 10**18
KEEPER_FUNDS = 2 * 10**18


def top_up(rpc: Rpc, address: str, amount: int = ACCOUNT_FUNDS) -> None:
    """Sends `amount`, unless the address has half of it."""
    if rpc.balance(address) >= amount // 2:
        return
    unlocked = rpc.call("eth_accounts")
    if not unlocked:
        raise InputError(
            "The node has no unlocked account to give ether from, so it is not a development "
            "node. Use one such as anvil."
        )
    gift = {"from": max(unlocked, key=rpc.balance), "to": address, "value": hex(amount)}
    wait_until_mined(rpc, from_hex(rpc.call("eth_sendTransaction", gift)))
