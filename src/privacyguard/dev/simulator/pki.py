"""A throwaway stand-in for Intel's certificates and collateral, in Intel's formats."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat import asn1
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding

from privacyguard.dev.simulator.quote import (
    QE_ATTRIBUTES,
    QE_PRODUCT,
    QE_SIGNER,
    SVN,
    TCB_SVNS,
    sign,
)
from privacyguard.trusted.protocol.encoding import canonical

_LIFETIME = timedelta(days=30 * 365)
_SGX_OID = "1.2.840.113741.1.13.1"
_FMSPC, _PCE_ID = bytes(6), bytes(2)


@dataclass(frozen=True)
class Pki:
    """The authorities' own keys are not kept, so nothing more can be issued under the root."""

    root: bytes
    collateral: str
    pck_key: ec.EllipticCurvePrivateKey
    pck_chain: str


@dataclass(frozen=True)
class _Holder:
    key: ec.EllipticCurvePrivateKey
    certificate: x509.Certificate
    chain: str


def create_pki(now: datetime) -> Pki:
    # A day back, for a verifier whose clock is behind.
    start = now.astimezone(UTC) - timedelta(days=1)
    root = _issue("Root CA", None, start, authority=True)
    intermediate = _issue("PCK Platform CA", root, start, authority=True)
    pck = _issue("PCK Certificate", intermediate, start, extension=_sgx_extension())
    signer = _issue("TCB Signing", root, start)
    collateral = {
        "root_ca_crl": _empty_crl(root, start).hex(),
        "pck_crl": _empty_crl(intermediate, start).hex(),
        "pck_crl_issuer_chain": intermediate.chain,
    }
    for name, document in (("tcb_info", _tcb_info(start)), ("qe_identity", _qe_identity(start))):
        text = canonical(document)
        collateral[name] = text.decode()
        collateral[f"{name}_signature"] = sign(signer.key, text).hex()
        collateral[f"{name}_issuer_chain"] = signer.chain
    return Pki(
        root=root.certificate.public_bytes(Encoding.DER),
        collateral=canonical(collateral).decode(),
        pck_key=pck.key,
        pck_chain=pck.chain,
    )


def _issue(
    title: str,
    issuer: _Holder | None,
    start: datetime,
    *,
    authority: bool = False,
    extension: x509.ExtensionType | None = None,
) -> _Holder:
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name.from_rfc4514_string(f"CN=PrivacyGuard Insecure Simulation {title}")
    builder = (
        x509.CertificateBuilder()
        .subject_name(name)
        .issuer_name(issuer.certificate.subject if issuer else name)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(start)
        .not_valid_after(start + _LIFETIME)
        .add_extension(x509.BasicConstraints(ca=authority, path_length=None), critical=True)
    )
    if extension is not None:
        builder = builder.add_extension(extension, critical=False)
    certificate = builder.sign(issuer.key if issuer else key, hashes.SHA256())
    pem = certificate.public_bytes(Encoding.PEM).decode()
    return _Holder(key, certificate, pem + (issuer.chain if issuer else ""))


def _empty_crl(issuer: _Holder, start: datetime) -> bytes:
    return (
        x509.CertificateRevocationListBuilder()
        .issuer_name(issuer.certificate.subject)
        .last_update(start)
        .next_update(start + _LIFETIME)
        .add_extension(x509.CRLNumber(1), critical=False)
        .sign(issuer.key, hashes.SHA256())
        .public_bytes(Encoding.DER)
    )


def _sgx_extension() -> x509.UnrecognizedExtension:
    """The machine's identity and patch level, which select its entry in the TCB info."""

    def field(arc: str, value: bytes) -> bytes:
        return _sequence(asn1.encode_der(x509.ObjectIdentifier(f"{_SGX_OID}.{arc}")), value)

    # Sixteen components, the PCE's version, and the sixteen again as one string.
    tcb = enumerate([*TCB_SVNS, SVN, TCB_SVNS], start=1)
    value = _sequence(
        field("1", asn1.encode_der(bytes(16))),  # PPID
        field("2", _sequence(*(field(f"2.{n}", asn1.encode_der(svn)) for n, svn in tcb))),
        field("3", asn1.encode_der(_PCE_ID)),
        field("4", asn1.encode_der(_FMSPC)),
        field("5", b"\x0a\x01\x00"),  # SGX type: ENUMERATED 0, which `asn1` can't write.
    )
    return x509.UnrecognizedExtension(x509.ObjectIdentifier(_SGX_OID), value)


def _sequence(*members: bytes) -> bytes:
    # An OCTET STRING of encoded members differs from their SEQUENCE only in its tag.
    return b"\x30" + asn1.encode_der(b"".join(members))[1:]


def _tcb_info(start: datetime) -> dict[str, object]:
    components = [{"svn": svn} for svn in TCB_SVNS]
    tcb = {"sgxtcbcomponents": components, "tdxtcbcomponents": components, "pcesvn": SVN}
    return _up_to_date(tcb, start) | {
        "id": "TDX",
        "version": 3,
        "fmspc": _FMSPC.hex(),
        "pceId": _PCE_ID.hex(),
        "tcbType": 0,
        "tdxModule": {"mrsigner": "00" * 48, "attributes": "00" * 8, "attributesMask": "FF" * 8},
    }


def _qe_identity(start: datetime) -> dict[str, object]:
    return _up_to_date({"isvsvn": SVN}, start) | {
        "id": "TD_QE",
        "version": 2,
        "miscselect": "00" * 4,
        "miscselectMask": "FF" * 4,
        "attributes": QE_ATTRIBUTES.hex(),
        "attributesMask": "FF" * 16,
        "mrsigner": QE_SIGNER.hex(),
        "isvprodid": QE_PRODUCT,
    }


def _up_to_date(tcb: object, start: datetime) -> dict[str, object]:
    issued, ends = (f"{time:%Y-%m-%dT%H:%M:%SZ}" for time in (start, start + _LIFETIME))
    return {
        "issueDate": issued,
        "nextUpdate": ends,
        "tcbEvaluationDataNumber": 1,
        "tcbLevels": [{"tcb": tcb, "tcbDate": issued, "tcbStatus": "UpToDate"}],
    }
