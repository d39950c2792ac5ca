"""EIP-712 signatures. Each binds the chain and the market, and says one thing."""

import os
from collections.abc import Iterable
from dataclasses import dataclass

import rlp
from eth_keys.backends.coincurve import CoinCurveECCBackend, is_coincurve_available
from eth_keys.backends.native.main import NativeECCBackend
from eth_keys.datatypes import PrivateKey, Signature
from eth_keys.exceptions import BadSignature

from privacyguard.trusted.protocol.encoding import ZERO, checksummed, keccak, to_hex
from privacyguard.trusted.protocol.structs import Enrolment, Request, hash_words

# coincurve has no wheel for Python 3.14. The other is slower, and not constant in time.
_CURVE = CoinCurveECCBackend() if is_coincurve_available() else NativeECCBackend()
_ORDER = 0xFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFEBAAEDCE6AF48A03BBFD25E8CD0364141


def _typed(declaration: str, *values: bytes | str | int) -> bytes:
    return hash_words(keccak(declaration.encode()), *values)


def consent(terms: bytes, publisher: str) -> bytes:
    return _typed("Consent(bytes32 terms,address publisher)", terms, publisher)


def close(terms: bytes) -> bytes:
    return _typed("Close(bytes32 terms)", terms)


def enrol(enrolment: Enrolment) -> bytes:
    return _about("Enrol", enrolment)


def confirm(enrolment: Enrolment) -> bytes:
    return _about("Confirm", enrolment)


def _about(verb: str, enrolment: Enrolment) -> bytes:
    return _typed(
        f"{verb}(bytes32 dataset,bytes32 replaces,uint256 validUntil)",
        enrolment.dataset.id,
        enrolment.replaces.id if enrolment.replaces else ZERO,
        enrolment.valid_until,
    )


def revoke(dataset: bytes) -> bytes:
    return _typed("Revoke(bytes32 dataset)", dataset)


def reject(requests: Iterable[Request]) -> bytes:
    covered = ZERO
    for request in requests:
        covered = hash_words(covered, request.hash)
    return _typed("Reject(bytes32 requests)", covered)


def message(kind: str, body: bytes) -> bytes:
    """A message between parties. The contract accepts no signature of this type."""
    return _typed("Message(string kind,bytes body)", keccak(kind.encode()), keccak(body))


@dataclass(frozen=True)
class Domain:
    chain_id: int
    market: str

    def digest(self, statement: bytes) -> bytes:
        separator = _typed(
            "EIP712Domain(string name,string version,uint256 chainId,address verifyingContract)",
            keccak(b"PrivacyGuard"),
            keccak(b"1"),
            self.chain_id,
            self.market,
        )
        return keccak(b"\x19\x01" + separator + statement)

    def signer(self, statement: bytes, signature: bytes) -> str | None:
        if len(signature) != 65 or signature[64] not in (27, 28):
            return None
        key = recover(self.digest(statement), signature[:64] + bytes([signature[64] - 27]))
        return checksummed(to_hex(key)) if key else None


def recover(digest: bytes, signature: bytes) -> bytes | None:
    """The address that signed. The signature's last byte is 0 or 1."""
    try:
        return _CURVE.ecdsa_recover(digest, Signature(signature)).to_canonical_address()
    except (BadSignature, ValueError):
        return None


class ChainKey:
    """An Ethereum account's key."""

    def __init__(self, secret: bytes | None = None) -> None:
        self.secret = os.urandom(32) if secret is None else secret
        if len(self.secret) > 32 or not 0 < int.from_bytes(self.secret) < _ORDER:
            raise ValueError("That is no key on the curve.")
        self._key = PrivateKey(self.secret.rjust(32, b"\0"), _CURVE)
        self.address = checksummed(self._key.public_key.to_address())

    def sign(self, domain: Domain, statement: bytes) -> bytes:
        signature = self._key.sign_msg_hash(domain.digest(statement))
        return signature.to_bytes()[:64] + bytes([signature.v + 27])

    def transaction(self, fields: list[object]) -> bytes:
        """Signed, as EIP-1559 has it."""
        signature = self._key.sign_msg_hash(keccak(b"\2" + rlp.encode(fields)))
        return b"\2" + bytes(rlp.encode([*fields, *signature.vrs]))
