# pragma version 0.4.3
"""
@title EIP-712 signatures, from keys and from ERC-1271 wallets
@license Apache-2.0
"""

MAX_LENGTH: constant(uint256) = 1024

# What a wallet may spend to answer, so that it can't burn the gas of whoever submits for it.
WALLET_GAS: constant(uint256) = 400_000
WALLET_ACCEPTS: constant(bytes32) = 0x1626ba7e00000000000000000000000000000000000000000000000000000000
DOMAIN: constant(bytes32) = keccak256(
    "EIP712Domain(string name,string version,uint256 chainId,address verifyingContract)"
)


@internal
@view
def signed(signer: address, message: bytes32, signature: Bytes[MAX_LENGTH]) -> bool:
    """
    @param message The EIP-712 hash of a struct. This chain and this market are bound here.
    """
    domain: bytes32 = keccak256(
        abi_encode(DOMAIN, keccak256("PrivacyGuard"), keccak256("1"), chain.id, self)
    )
    digest: bytes32 = keccak256(concat(x"1901", domain, message))
    if len(signature) == 65:
        recovered: address = ecrecover(
            digest,
            convert(slice(signature, 64, 1), uint8),
            extract32(signature, 0),
            extract32(signature, 32),
        )
        if recovered == signer and signer != empty(address):
            return True
    if not signer.is_contract:
        return False

    # Otherwise a sender, or a gas estimate, could starve the wallet into a "no".
    assert msg.gas > WALLET_GAS + WALLET_GAS // 16, "too little gas"
    answered: bool = False
    answer: Bytes[32] = b""
    answered, answer = raw_call(
        signer,
        abi_encode(digest, signature, method_id=method_id("isValidSignature(bytes32,bytes)")),
        max_outsize=32,
        gas=WALLET_GAS,
        is_static_call=True,
        revert_on_failure=False,
    )
    return answered and len(answer) == 32 and extract32(answer, 0) == WALLET_ACCEPTS
