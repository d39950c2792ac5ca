# pragma version 0.4.3
"""
@title An account that makes any call it is told to, and refuses or re-enters when it is paid
"""

refusing: bool
target: address
reentry: Bytes[2048]

tries: public(uint256)
successes: public(uint256)


@external
@payable
def forward(target: address, data: Bytes[2048]):
    raw_call(target, data, value=msg.value)


@external
def refuse(refusing: bool):
    self.refusing = refusing


@external
def reenter(target: address, data: Bytes[2048]):
    self.target = target
    self.reentry = data


@external
@view
def isValidSignature(digest: bytes32, signature: Bytes[1024]) -> bytes4:
    """
    @notice Burns all the gas that it is given.
    """
    raise UNREACHABLE


@external
@payable
def __default__():
    assert not self.refusing, "refusing"
    target: address = self.target
    if target != empty(address):
        self.target = empty(address)
        self.tries += 1
        self.successes += convert(raw_call(target, self.reentry, revert_on_failure=False), uint256)
