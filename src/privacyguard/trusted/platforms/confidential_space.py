"""Google's Confidential Space: a TDX VM for one container, whose launcher gives signed tokens."""

import functools
import time
from datetime import UTC, datetime
from pathlib import Path

import httpx

from privacyguard.trusted.attestation.evidence import SPACE, Evidence, PlatformName
from privacyguard.trusted.attestation.verify import genuine_claims
from privacyguard.trusted.errors import InputError, UnavailableError

_TOKEN_SECONDS = 600  # of the hour that one lasts


class ConfidentialSpace:
    name: PlatformName = SPACE
    standard_path = Path("/run/container_launcher/teeserver.sock")

    def __init__(self, path: Path | None) -> None:
        self._path = path or self.standard_path
        self._cached = functools.lru_cache(64)(lambda data, _period: self._token(data))
        if not self._path.exists():
            raise InputError(
                f"The config asks for Confidential Space, but {self._path} is missing. Start the "
                "container with Google's launcher.",
                code="no-platform",
            )

    def attest(self, report_data: bytes) -> Evidence:
        return self._cached(report_data, time.monotonic() // _TOKEN_SECONDS)

    def sealing_key(self, context: bytes) -> bytes:
        raise InputError(
            "A keeper can't run on Confidential Space: it has no sealing key. Run a CEE there, and "
            "your own agent as the keeper.",
            code="no-sealing-key",
        )

    def _token(self, report_data: bytes) -> Evidence:
        nonces = [report_data[:32].hex(), report_data[32:].hex()]  # one holds 74 bytes at most
        asked = {"audience": "privacyguard", "token_type": "PKI", "nonces": nonces}
        transport = httpx.HTTPTransport(uds=str(self._path), trust_env=False)
        try:
            with httpx.Client(transport=transport, trust_env=False, timeout=60) as client:
                token = client.post("http://localhost/v1/token", json=asked).raise_for_status()
        except httpx.HTTPError as error:
            raise UnavailableError(
                f"Confidential Space's launcher gave no token ({type(error).__name__}). Its "
                "operator should check that the VM's service account may ask for one.",
                code="platform-failed",
            ) from None
        evidence = Evidence(platform=SPACE, quote=token.content.strip(), collateral="")
        genuine_claims(evidence, "cee", datetime.now(UTC))  # so that a wrong launch is named here
        return evidence
