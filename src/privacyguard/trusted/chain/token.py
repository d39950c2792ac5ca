"""The little of ERC-20 that a client needs."""

from eth_abi import abi as eth_abi
from eth_abi.exceptions import DecodingError

from privacyguard.chain import abi
from privacyguard.chain.flight import Call
from privacyguard.chain.rpc import NodeError, Rpc
from privacyguard.chain.sender import Sender
from privacyguard.errors import InputError, PolicyError
from privacyguard.protocol.encoding import from_hex, to_hex
from privacyguard.protocol.units import Currency


class Token:
    def __init__(self, rpc: Rpc, address: str) -> None:
        self._rpc, self.address = rpc, address

    def currency(self) -> Currency:
        try:
            decimals = eth_abi.decode(["uint8"], self._ask("decimals"))[0]
            answer = self._ask("symbol")
            # Some early tokens answer with bytes32.
            raw = answer if len(answer) == 32 else eth_abi.decode(["bytes"], answer)[0]
        except (DecodingError, OverflowError, NodeError) as error:
            if isinstance(error, NodeError) and "revert" not in error.reason:
                raise
            raise InputError(
                f"{self.address} gives no symbol and decimals, so it is not an ERC-20 token that "
                "a market can use. Check the address and the chain."
            ) from None
        symbol = "".join(c for c in raw.decode(errors="ignore") if c.isalnum() or c in ".-+")
        return Currency(symbol[:16] or "tokens", decimals, self.address)

    def balance(self, account: str) -> int:
        return int.from_bytes(self._ask("balanceOf", account))

    def allow_exactly(self, sender: Sender, account: str, spender: str, amount: int) -> None:
        allowed = int.from_bytes(self._ask("allowance", account, spender))
        if allowed == amount:
            return
        # Some tokens refuse to change an allowance except by way of zero.
        for step in (0, amount) if allowed and amount else (amount,):
            data = abi.calldata("approve", ["address", "uint256"], [spender, step])
            try:
                sender.send(Call(self.address, data))
            except PolicyError:
                raise PolicyError(
                    "The token refused to approve the payment. Ask its issuer why.",
                    code="approval-refused",
                ) from None

    def _ask(self, name: str, *addresses: str) -> bytes:
        data = abi.calldata(name, ["address"] * len(addresses), addresses)
        call = {"to": self.address, "data": to_hex(data)}
        return from_hex(self._rpc.call("eth_call", call, "latest"))
