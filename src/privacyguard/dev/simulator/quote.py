"""The byte layout of a TDX version 4 quote, as the simulator writes it. All is little-endian."""

import hashlib
import struct

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.utils import decode_dss_signature
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

# The simulated machine, which its certificate and its collateral must describe alike.
SVN = 1
TCB_SVNS = bytes([SVN, *bytes(15)])
QE_SIGNER = hashlib.sha256(b"PrivacyGuard simulated quoting enclave").digest()
QE_PRODUCT = 2
QE_ATTRIBUTES = bytes([0x11, *bytes(15)])  # Initialised, may provision, and not in debug mode.

_VERSION, _ECDSA_P256, _TDX = 4, 2, 0x81
_INTEL_QE_VENDOR = bytes.fromhex("939a7233f79c4ca9940a0db3957f0607")
_SEPT_VE_DISABLE = 1 << 28
_PCK_CHAIN, _QE_REPORT = 5, 6

# Padding (x) stands for the fields that stay zero.
_HEADER = struct.Struct("<HHI 4x 16s 20x")
_TD_REPORT = struct.Struct("<16s 104x Q 8x 48s 336x 64s")
_ENCLAVE_REPORT = struct.Struct("<16s 32x 16s 64x 32s 96x HH 60x 64s")


def sign(key: ec.EllipticCurvePrivateKey, data: bytes) -> bytes:
    """ECDSA as Intel writes it: r and s, big-endian, with no DER around them."""
    r, s = decode_dss_signature(key.sign(data, ec.ECDSA(hashes.SHA256())))
    return r.to_bytes(32, "big") + s.to_bytes(32, "big")


def certify(
    attestation_key: ec.EllipticCurvePrivateKey, pck_key: ec.EllipticCurvePrivateKey, chain: str
) -> bytes:
    """The tail of every quote, in which the platform's certified key vouches for the signer."""
    authentication = bytes(32)
    binding = hashlib.sha256(_point(attestation_key) + authentication).digest()
    report = _ENCLAVE_REPORT.pack(TCB_SVNS, QE_ATTRIBUTES, QE_SIGNER, QE_PRODUCT, SVN, binding)
    return _typed(
        _QE_REPORT,
        report
        + sign(pck_key, report)
        + struct.pack("<H", len(authentication))
        + authentication
        + _typed(_PCK_CHAIN, chain.encode()),
    )


def build_quote(
    mrtd: bytes, report_data: bytes, key: ec.EllipticCurvePrivateKey, certification: bytes
) -> bytes:
    # `struct` would pad or cut them silently.
    if (len(mrtd), len(report_data)) != (48, 64):
        raise ValueError("A measurement is 48 bytes, and report data is 64.")
    body = _HEADER.pack(_VERSION, _ECDSA_P256, _TDX, _INTEL_QE_VENDOR)
    body += _TD_REPORT.pack(TCB_SVNS, _SEPT_VE_DISABLE, mrtd, report_data)
    proof = sign(key, body) + _point(key) + certification
    return body + struct.pack("<I", len(proof)) + proof


def _point(key: ec.EllipticCurvePrivateKey) -> bytes:
    return key.public_key().public_bytes(Encoding.X962, PublicFormat.UncompressedPoint)[1:]


def _typed(kind: int, data: bytes) -> bytes:
    return struct.pack("<HI", kind, len(data)) + data
