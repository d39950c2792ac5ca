"""What the platforms on real hardware share: checked and cached quotes, and the sealing rule."""

import functools
import hashlib
import threading
import time
from abc import ABC, abstractmethod
from pathlib import Path
from typing import ClassVar, NamedTuple

import dcap_qvl

from privacyguard.trusted.attestation.evidence import Evidence, PlatformName
from privacyguard.trusted.attestation.verify import hardware_of
from privacyguard.trusted.errors import InputError, UnavailableError
from privacyguard.trusted.platforms.collateral import Pccs
from privacyguard.trusted.protocol import sealing

# A quote states the machine's patch level, which can change under a running VM.
_QUOTE_SECONDS = 3600
_QUOTES_KEPT = 1024


class Quoted(NamedTuple):
    quote: bytes
    event_log: str | None = None


class Hardware(ABC):
    name: PlatformName
    title: ClassVar[str]
    standard_path: ClassVar[Path]
    remedy: ClassVar[str]

    def __init__(self, path: Path | None, pccs: Pccs) -> None:
        self._path, self._pccs = path or self.standard_path, pccs
        self._lock = threading.Lock()
        self._cached = functools.lru_cache(_QUOTES_KEPT)(lambda data, _period: self._checked(data))
        try:
            self._path.stat()
        except OSError as error:
            raise self._missing(f"{self._path} can't be used ({error.strerror})") from None

    @abstractmethod
    def _quote(self, report_data: bytes) -> Quoted:
        """Called by one thread at a time."""

    @abstractmethod
    def _secret(self) -> bytes:
        """What only this build, on this machine, can learn."""

    def attest(self, report_data: bytes) -> Evidence:
        quote, event_log = self._quoted(report_data)
        collateral = self._pccs.collateral(quote)
        return Evidence(platform=self.name, quote=quote, collateral=collateral, event_log=event_log)

    def sealing_key(self, context: bytes) -> bytes:
        # A quote proves itself wherever it came from, and a key doesn't.
        if self._path != self.standard_path:
            raise self._no_sealing(
                f"it takes a key from {self.standard_path} alone, since a stand-in elsewhere could "
                "give one that the host knows. Remove `platform_path`"
            )
        return sealing.derive(self._secret(), "hardware-sealing", hashlib.sha256(context).digest())

    def _quoted(self, report_data: bytes) -> Quoted:
        # The interfaces would pad it silently.
        if len(report_data) != 64:
            raise ValueError("Report data is 64 bytes.")
        return self._cached(report_data, time.monotonic() // _QUOTE_SECONDS)

    def _checked(self, report_data: bytes) -> Quoted:
        try:
            with self._lock:
                quoted = self._quote(report_data)
            parsed = dcap_qvl.parse_quote(quoted.quote)
            parsed.fmspc()  # fails unless the quote carries the machine's certificate
        except OSError as error:
            raise self._failure(f"it gave no quote ({error.strerror})") from None
        except ValueError:
            raise self._failure("its answer is no quote with a PCK certificate") from None
        if (hardware_of(quoted.quote), parsed.report.report_data) != (self.name, report_data):
            raise self._failure("its quote is not the one that was asked for")
        return quoted

    def _missing(self, cause: str) -> InputError:
        return InputError(
            f"The config asks for {self.title}, but {cause}. {self.remedy}", code="no-platform"
        )

    def _failure(self, cause: str) -> UnavailableError:
        return UnavailableError(
            f"The service can't use {self.title} at {self._path}: {cause}. Its operator should "
            "check the machine's quoting service.",
            code="platform-failed",
        )

    def _no_sealing(self, cause: str) -> InputError:
        return InputError(f"A keeper can't run on {self.title}: {cause}.", code="no-sealing-key")
