# pragma version 0.4.3
"""
@title An ERC-1271 wallet with one signer. It takes ether, and makes any calls it is told to.
"""

signer: address


@deploy
def __init__(signer: address):
    self.signer = signer


@external
@payable
def __default__():
    pass


@external
def forward(target: address, calls: DynArray[Bytes[2048], 2]):
    for data: Bytes[2048] in calls:
        raw_call(target, data)


@external
@view
def isValidSignature(digest: bytes32, signature: Bytes[1024]) -> bytes4:
    v: uint8 = convert(slice(signature, 64, 1), uint8)
    if ecrecover(digest, v, extract32(signature, 0), extract32(signature, 32)) == self.signer:
        return 0x1626ba7e
    return 0xffffffff
