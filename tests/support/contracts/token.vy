# pragma version 0.4.3
"""
@title An ERC-20 token that anyone can mint, with one of the quirks found in real ones
"""

flag Kind:
    STANDARD
    SILENT  # returns no value, and changes an allowance only by way of zero
    FEE  # burns a hundredth of each transfer, rounded up
    QUIET_FAILURE  # returns false where others revert
    HOOK  # calls a sender or recipient that is a contract, as ERC-777 does

kind: Kind
symbol: public(String[32])
decimals: public(uint8)
balanceOf: public(HashMap[address, uint256])
allowance: public(HashMap[address, HashMap[address, uint256]])
frozen: HashMap[address, bool]


@deploy
def __init__(kind: Kind, symbol: String[32], decimals: uint8):
    self.kind = kind
    self.symbol = symbol
    self.decimals = decimals


@external
def mint(account: address, amount: uint256):
    self.balanceOf[account] += amount


@external
def freeze(account: address, frozen: bool):
    self.frozen[account] = frozen


@external
@raw_return
def approve(spender: address, amount: uint256) -> Bytes[32]:
    if self.kind == Kind.SILENT:
        assert amount == 0 or self.allowance[msg.sender][spender] == 0, "allowance not zero"
    self.allowance[msg.sender][spender] = amount
    return self._answer(True)


@external
@raw_return
def transfer(to: address, amount: uint256) -> Bytes[32]:
    return self._answer(self._move(msg.sender, to, amount))


@external
@raw_return
def transferFrom(owner: address, to: address, amount: uint256) -> Bytes[32]:
    if self.allowance[owner][msg.sender] < amount or not self._move(owner, to, amount):
        return self._answer(False)
    self.allowance[owner][msg.sender] -= amount
    return self._answer(True)


@internal
def _move(owner: address, to: address, amount: uint256) -> bool:
    if self.balanceOf[owner] < amount or self.frozen[to]:
        return False
    self.balanceOf[owner] -= amount
    self.balanceOf[to] += amount
    if self.kind == Kind.FEE:
        self.balanceOf[to] -= (amount + 99) // 100
    if self.kind == Kind.HOOK:
        for party: address in [owner, to]:
            if party.is_contract and party != msg.sender:
                raw_call(party, b"")
    return True


@internal
@view
def _answer(done: bool) -> Bytes[32]:
    assert done or self.kind == Kind.QUIET_FAILURE, "token refuses"
    if self.kind == Kind.SILENT:
        return b""
    return abi_encode(done)
