"""Web3 Secret Storage, version 3. eth-account takes longer to import than most commands take."""

import hashlib
import hmac
import os
import uuid
from typing import Any

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.kdf.scrypt import Scrypt

from privacyguard.trusted.protocol.encoding import from_hex, keccak
from privacyguard.trusted.protocol.signing import ChainKey

VERSION = 3
_SCRYPT = {"n": 2**18, "r": 8, "p": 1}  # as geth has them
_MOST_WORK = 2**24


def encrypt(key: ChainKey, passphrase: str) -> dict[str, Any]:
    kdf, cost = ("scrypt", _SCRYPT) if passphrase else ("pbkdf2", {"c": 1, "prf": "hmac-sha256"})
    params, iv = {**cost, "dklen": 32, "salt": os.urandom(16).hex()}, os.urandom(16)
    derived = _derived(kdf, params, passphrase)
    ciphertext = _ctr(derived[:16], iv, key.secret)
    crypto = {
        "cipher": "aes-128-ctr",
        "cipherparams": {"iv": iv.hex()},
        "ciphertext": ciphertext.hex(),
        "kdf": kdf,
        "kdfparams": params,
        "mac": keccak(derived[16:32] + ciphertext).hex(),
    }
    return {
        "address": key.address[2:],
        "crypto": crypto,
        "id": str(uuid.uuid4()),
        "version": VERSION,
    }


def decrypt(stored: dict[str, Any], passphrase: str) -> ChainKey:
    """Raises ValueError, LookupError, TypeError or AttributeError if it can't."""
    crypto = stored.get("crypto") or stored["Crypto"]
    derived = _derived(crypto["kdf"], crypto["kdfparams"], passphrase)
    ciphertext = from_hex(crypto["ciphertext"])
    if not hmac.compare_digest(keccak(derived[16:32] + ciphertext), from_hex(crypto["mac"])):
        raise ValueError("another passphrase")
    if crypto["cipher"] != "aes-128-ctr":
        raise ValueError("another cipher")
    iv = from_hex(crypto["cipherparams"]["iv"].removeprefix("0x").zfill(32))
    return ChainKey(_ctr(derived[:16], iv, ciphertext))


def _derived(kdf: str, params: dict[str, Any], passphrase: str) -> bytes:
    salt, words = from_hex(params["salt"]), passphrase.encode()
    if kdf == "scrypt" and 0 < int(params["n"]) * int(params["r"]) * int(params["p"]) <= _MOST_WORK:
        return Scrypt(salt, 32, params["n"], params["r"], params["p"]).derive(words)
    if kdf == "pbkdf2" and params["prf"] == "hmac-sha256" and params["c"] <= _MOST_WORK:
        return hashlib.pbkdf2_hmac("sha256", words, salt, params["c"], 32)
    raise ValueError("another derivation")


def _ctr(key: bytes, iv: bytes, data: bytes) -> bytes:
    return Cipher(algorithms.AES(key), modes.CTR(iv)).encryptor().update(data)
