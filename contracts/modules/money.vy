# pragma version 0.4.3
"""
@title Taking and paying the market's one currency: ether, or an ERC-20 token
@license Apache-2.0
"""

from ethereum.ercs import IERC20

# The zero address stands for ether.
token: public(immutable(address))

# Refunds, change and fees. Money is credited and then withdrawn, so no recipient can block another.
# A word in use holds one more than the credit. Left at zero by a withdrawal, it would cost the next
# job 17,100 gas to fill again.
_credit: HashMap[address, uint256]

event Credited:
    account: indexed(address)
    amount: uint256

event Withdrawn:
    account: indexed(address)
    amount: uint256


@deploy
def __init__(currency: address):
    assert currency == empty(address) or currency.is_contract, "token has no code"
    token = currency


@external
@view
def credit(account: address) -> uint256:
    return max(self._credit[account], 1) - 1


@internal
def owe(account: address, amount: uint256):
    self._credit[account] = max(self._credit[account], 1) + amount


@internal
def take(amount: uint256, sent: uint256):
    if token == empty(address):
        assert sent >= amount, "too little money"
        if sent > amount:
            self.owe(msg.sender, sent - amount)
            log Credited(account=msg.sender, amount=sent - amount)
        return
    assert sent == 0, "market takes no ether"
    if amount != 0:
        before: uint256 = staticcall IERC20(token).balanceOf(self)
        assert extcall IERC20(token).transferFrom(
            msg.sender, self, amount, default_return_value=True
        ), "payment failed"
        assert staticcall IERC20(token).balanceOf(self) == before + amount, "token takes a fee"


@internal
def pay(account: address, earned: uint256) -> uint256:
    """
    @notice Pays `earned`, and all of the account's credit.
    """
    amount: uint256 = earned
    if self._credit[account] > 1:
        amount += self._credit[account] - 1
        self._credit[account] = 1
    if amount == 0:
        return 0
    log Withdrawn(account=account, amount=amount)
    if token == empty(address):
        assert raw_call(account, b"", value=amount, revert_on_failure=False), "payout refused"
    else:
        assert extcall IERC20(token).transfer(
            account, amount, default_return_value=True
        ), "payout refused"
    return amount
