# pragma version 0.4.3
"""
@title Consumer lists, as Merkle roots
@license Apache-2.0
@dev A leaf hashes 32 bytes and a node 64, so neither can pose as the other.
"""

MAX_LISTED: constant(uint256) = 1000
MAX_DEPTH: constant(uint256) = 10
ANYONE: constant(bytes32) = empty(bytes32)


@internal
@pure
def root(listed: DynArray[address, MAX_LISTED]) -> bytes32:
    # `peaks` holds the roots of the full subtrees so far, largest first.
    peaks: DynArray[bytes32, MAX_DEPTH] = []
    seen: uint256 = 0
    for consumer: address in listed:
        node: bytes32 = keccak256(convert(consumer, bytes32))
        for level: uint256 in range(MAX_DEPTH):
            if (seen >> level) & 1 == 0:
                break
            node = self._parent(peaks.pop(), node)
        peaks.append(node)
        seen += 1
    if seen == 0:
        return ANYONE
    top: bytes32 = peaks.pop()
    for _: uint256 in range(len(peaks), bound=MAX_DEPTH):
        top = self._parent(peaks.pop(), top)
    return top


@internal
@pure
def admits(list_root: bytes32, consumer: address, proof: DynArray[bytes32, MAX_DEPTH]) -> bool:
    node: bytes32 = keccak256(convert(consumer, bytes32))
    for sibling: bytes32 in proof:
        node = self._parent(node, sibling)
    return list_root == ANYONE or node == list_root


@internal
@pure
def _parent(a: bytes32, b: bytes32) -> bytes32:
    if convert(a, uint256) < convert(b, uint256):
        return keccak256(abi_encode(a, b))
    return keccak256(abi_encode(b, a))
