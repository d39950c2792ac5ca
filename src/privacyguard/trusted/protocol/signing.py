"""EIP-712 signatures. Each binds the chain and the market, and says one thing."""

from collections.abc import Iterable
from dataclasses import dataclass

import coincurve
import rlp

from privacyguard.trusted.protocol.encoding import ZERO, checksummed, keccak, to_hex
from privacyguard.trusted.protocol.structs import Enrolment, Request, hash_words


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
        try:
            key = coincurve.PublicKey.from_signature_and_message(
                signature[:64] + bytes([signature[64] - 27]), self.digest(statement), hasher=None
            )
        except ValueError:
            return None
        return _address(key)


class ChainKey:
    """An Ethereum account's key."""

    def __init__(self, secret: bytes | None = None) -> None:
        self._key = coincurve.PrivateKey(secret)
        self.address = _address(self._key.public_key)

    @property
    def secret(self) -> bytes:
        return self._key.secret

    def sign(self, domain: Domain, statement: bytes) -> bytes:
        signature = self._key.sign_recoverable(domain.digest(statement), hasher=None)
        return signature[:64] + bytes([signature[64] + 27])

    def transaction(self, fields: list[object]) -> bytes:
        """Signed, as EIP-1559 has it."""
        signature = self._key.sign_recoverable(keccak(b"\2" + rlp.encode(fields)), hasher=None)
        r, s = int.from_bytes(signature[:32]), int.from_bytes(signature[32:64])
        return b"\2" + bytes(rlp.encode([*fields, signature[64], r, s]))


def _address(key: coincurve.PublicKey) -> str:
    return checksummed(to_hex(keccak(key.format(compressed=False)[1:])[12:]))
