"""Intel's collateral for this machine's quotes, from the operator's PCCS and nowhere else.

The verifier library has a client too, but it has a default server, and falls back to Intel's.
"""

import json
import logging
import re
import ssl
import threading
import time
from base64 import b64decode
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from urllib.parse import unquote

import dcap_qvl
import httpx
from cryptography import x509
from pydantic_core import from_json

from privacyguard.trusted.attestation.evidence import Evidence
from privacyguard.trusted.attestation.verify import genuine_claims, hardware_of
from privacyguard.trusted.errors import AttestationError, InputError, UnavailableError
from privacyguard.trusted.limits import MIB
from privacyguard.trusted.protocol.chain_settings import origin

log = logging.getLogger(__name__)

_RENEW_SECONDS = 24 * 3600
_RETRY_SECONDS = 60
_TIMEOUT_SECONDS = 5

_Kind = tuple[str, str, str]  # SGX or TDX, the processor's family, and who certified it


@dataclass(frozen=True)
class _Held:
    collateral: str = ""
    expires: float = 0
    ask_at: float = 0
    failure: str = ""


class Pccs:
    def __init__(
        self, url: str, clock: Callable[[], float] = time.time, *, certificate: str | None = None
    ) -> None:
        self._tls = _pinning(certificate) if certificate else True
        self._url = url.removesuffix("/sgx/certification/v4").removesuffix("/tdx/certification/v4")
        self._clock = clock
        self._held: dict[_Kind, _Held] = {}
        self._asking = threading.Lock()

    def collateral(self, quote: bytes) -> str:
        """Valid now. It is renewed daily, or halfway to its expiry if that comes sooner."""
        parsed = dcap_qvl.parse_quote(quote)
        kind = hardware_of(quote), parsed.fmspc(), parsed.ca()
        usable = self._clock() < self._held.get(kind, _Held()).expires
        # While there is some to give, nobody waits for another's request to a slow PCCS.
        if self._asking.acquire(blocking=not usable):
            try:
                if self._clock() >= (held := self._held.get(kind, _Held())).ask_at:
                    self._held[kind] = self._renewed(held, kind, quote)
            finally:
                self._asking.release()
        if self._clock() >= (held := self._held[kind]).expires:
            raise UnavailableError(
                f"The service has no valid collateral for its quotes, and the PCCS at "
                f"{origin(self._url)} gave none: {held.failure or 'its own has expired'}. "
                "Its operator should check `pccs`, and that this machine is registered there.",
                code="no-collateral",
            )
        return held.collateral

    def _renewed(self, old: _Held, kind: _Kind, quote: bytes) -> _Held:
        try:
            parts = self._fetch(*kind)
            collateral, now = json.dumps(parts), self._clock()
            # What a verifier would refuse must not replace what it accepts.
            evidence = Evidence(platform=hardware_of(quote), quote=quote, collateral=collateral)
            genuine_claims(evidence, None, datetime.fromtimestamp(now, UTC))
            expires = _expiry(parts)
            wait = max(_RETRY_SECONDS, min(_RENEW_SECONDS, (expires - now) / 2))
            return _Held(collateral, expires, now + wait)
        except httpx.HTTPStatusError as error:
            failure = f"it answered with status {error.response.status_code}"
        except httpx.HTTPError as error:
            failure = f"it can't be reached ({str(error) or type(error).__name__})"
        except AttestationError as error:
            failure = str(error).partition("). ")[0] + ")"  # without the advice to a verifier
        except (ValueError, KeyError, TypeError):
            failure = "its answer is not Intel's collateral"
        log.warning("No new collateral from %s: %s.", origin(self._url), failure)
        return _Held(old.collateral, old.expires, self._clock() + _RETRY_SECONDS, failure)

    def _fetch(self, hardware: str, fmspc: str, authority: str) -> dict[str, str]:
        sgx, own = (f"{self._url}/{name}/certification/v4" for name in ("sgx", hardware))
        # Intel signs all of it, so a CA or a proxy that the host sets can forge nothing.
        with httpx.Client(
            timeout=_TIMEOUT_SECONDS,
            verify=self._tls,
            headers={"accept-encoding": "identity"},
            mounts={"all://127.0.0.1": None, "all://localhost": None},
        ) as client:
            crl, headers = _get(client, f"{sgx}/pckcrl?ca={authority}&encoding=der")
            parts = {
                "pck_crl": _crl_hex(crl),
                "pck_crl_issuer_chain": unquote(headers["SGX-PCK-CRL-Issuer-Chain"]),
                "root_ca_crl": _crl_hex(_get(client, f"{sgx}/rootcacrl")[0]),
            }
            for name, path, member, header in (
                ("tcb_info", f"tcb?fmspc={fmspc}", "tcbInfo", "TCB-Info"),
                ("qe_identity", "qe/identity", "enclaveIdentity", "SGX-Enclave-Identity"),
            ):
                body, headers = _get(client, f"{own}/{path}")
                signed = from_json(body)
                # The signature is over the member in its own order, without white space.
                parts[name] = json.dumps(signed[member], separators=(",", ":"), ensure_ascii=False)
                parts[f"{name}_signature"] = signed["signature"]
                parts[f"{name}_issuer_chain"] = unquote(headers[f"{header}-Issuer-Chain"])
        return parts


def _pinning(certificate: str) -> ssl.SSLContext:
    """A PCCS signs its own certificate, for any name. It comes as PEM, perhaps on one line."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    try:
        context.load_verify_locations(cadata=b64decode(re.sub("-----.*?-----", "", certificate)))
    except (ValueError, ssl.SSLError):
        raise InputError("The PCCS's certificate is not valid. Give it as PEM.") from None
    return context


def _get(client: httpx.Client, url: str) -> tuple[bytes, httpx.Headers]:
    body, deadline = b"", time.monotonic() + 2 * _TIMEOUT_SECONDS
    with client.stream("GET", url) as response:
        for piece in response.raise_for_status().iter_raw():
            if len(body := body + piece) > MIB:
                raise ValueError("too large")
            if time.monotonic() > deadline:
                raise httpx.ReadTimeout("it answers too slowly")
    return body, response.headers


def _crl_hex(body: bytes) -> str:
    """A PCCS sends DER, or DER in hex. DER starts with the digit 0, and its hex with a 3."""
    return (body if body.startswith(b"0") else bytes.fromhex(body.decode())).hex()


def _expiry(parts: dict[str, str]) -> float:
    ends: list[datetime | None] = []
    for name in ("tcb_info", "qe_identity"):
        ends.append(datetime.fromisoformat(json.loads(parts[name])["nextUpdate"]))
    for name in ("pck_crl", "root_ca_crl"):
        ends.append(x509.load_der_x509_crl(bytes.fromhex(parts[name])).next_update_utc)
    for name in ("tcb_info", "qe_identity", "pck_crl"):
        chain = x509.load_pem_x509_certificates(parts[f"{name}_issuer_chain"].encode())
        ends += (certificate.not_valid_after_utc for certificate in chain)
    return min(end.timestamp() for end in ends if end)
