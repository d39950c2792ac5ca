"""Encryption: messages to a public key, and streams under a secret one."""

import hashlib
import os
from collections.abc import Iterable, Iterator
from typing import Annotated

from cryptography.cobblestone import Cobblestone256Decryptor, Cobblestone256Encryptor
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hashes, hpke
from cryptography.hazmat.primitives.asymmetric import mlkem, x25519
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from pydantic import Field

from privacyguard.trusted.errors import InputError, PrivacyGuardError
from privacyguard.trusted.protocol.encoding import Blob, digest, domain, from_hex

# Hybrid and post-quantum, since data keys must stay secret for decades.
_SUITE = hpke.Suite(hpke.KEM.MLKEM768_X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.AES_256_GCM)
_MLKEM_BYTES = 1184

PublicKey = Annotated[Blob, Field(min_length=_MLKEM_BYTES + 32, max_length=_MLKEM_BYTES + 32)]


def new_secret() -> bytes:
    return os.urandom(32)


def derive(secret: bytes, label: str, context: bytes = b"", length: int = 32) -> bytes:
    return HKDF(hashes.SHA256(), length, None, domain(label) + context).derive(secret)


def seal(public_key: bytes, label: str, plain: bytes) -> bytes:
    """Only the key's holder can open this. It doesn't say who sent it."""
    try:
        key = hpke.MLKEM768X25519PublicKey(
            mlkem.MLKEM768PublicKey.from_public_bytes(public_key[:_MLKEM_BYTES]),
            x25519.X25519PublicKey.from_public_bytes(public_key[_MLKEM_BYTES:]),
        )
        return _SUITE.encrypt(plain, key, domain(label))
    except ValueError:
        raise InputError("A public key in the message is not valid. Make a new one.") from None


class OpeningKey:
    """Opens what was sealed to `public`."""

    def __init__(self, secret: bytes) -> None:
        seed = derive(secret, "opening-key", length=96)
        lattice = mlkem.MLKEM768PrivateKey.from_seed_bytes(seed[:64])
        curve = x25519.X25519PrivateKey.from_private_bytes(seed[64:])
        self._key = hpke.MLKEM768X25519PrivateKey(lattice, curve)
        self.public = (
            lattice.public_key().public_bytes_raw() + curve.public_key().public_bytes_raw()
        )

    def open(self, label: str, sealed: bytes) -> bytes:
        try:
            return _SUITE.decrypt(sealed, self._key, domain(label))
        except (InvalidTag, ValueError):
            raise PrivacyGuardError(
                f"A sealed message ({label}) was altered, or is for another recipient. Try again.",
                code="cannot-open",
            ) from None


def encrypt(key: bytes, label: str, plain: bytes, context: bytes = b"") -> bytes:
    encryptor = Cobblestone256Encryptor(key, domain(label) + context)
    return encryptor.update(plain) + encryptor.finalize()


def decrypt(key: bytes, label: str, ciphertext: bytes, context: bytes = b"") -> bytes | None:
    """None if the key is wrong or anything was altered."""
    decryptor = Cobblestone256Decryptor(key, domain(label) + context)
    try:
        return decryptor.update(ciphertext) + decryptor.finalize()
    except (InvalidTag, ValueError):
        return None


class DataCipher:
    """One dataset's encryption, and the `content` hash that commits to ciphertext and key."""

    def __init__(self, key: bytes, terms: bytes, owner: str) -> None:
        self._key = key
        self._context = domain("dataset") + terms + from_hex(owner)
        self._hash = hashlib.sha256()
        self._encryptor = Cobblestone256Encryptor(key, self._context)

    @property
    def content(self) -> bytes:
        return digest("content", self._hash.digest() + digest("data-key", self._key))

    def encrypt(self, plain: bytes) -> bytes:
        return self._hashed(self._encryptor.update(plain))

    def finish(self) -> bytes:
        return self._hashed(self._encryptor.finalize())

    def decrypt(self, pieces: Iterable[bytes], content: bytes, name: str) -> Iterator[bytes]:
        """The match with `content` is known only at the end. Until then, act on nothing."""
        decryptor = Cobblestone256Decryptor(self._key, self._context)
        try:
            for piece in pieces:
                yield decryptor.update(self._hashed(piece))
            yield decryptor.finalize()
            intact = self.content == content
        except InvalidTag:
            intact = False
        if not intact:
            raise PrivacyGuardError(
                f"The ciphertext of dataset {name} doesn't match its id: it was altered or "
                "swapped. Restore it from a backup, or have its owner supply it again.",
                code="altered-ciphertext",
            )

    def _hashed(self, ciphertext: bytes) -> bytes:
        self._hash.update(ciphertext)
        return ciphertext
