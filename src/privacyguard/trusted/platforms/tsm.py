"""configfs-tsm: Linux's own interface to TDX quotes. It has no sealing key."""

import secrets
from contextlib import suppress
from pathlib import Path

from privacyguard.trusted.attestation.evidence import PlatformName
from privacyguard.trusted.platforms.hardware import Hardware, Quoted


class Tsm(Hardware):
    name: PlatformName = "tdx"
    title = "configfs-tsm"
    standard_path = Path("/sys/kernel/config/tsm/report")
    remedy = "Run it in a TDX VM with Linux 6.7 or later, where configfs is mounted and writable."

    def _quote(self, report_data: bytes) -> Quoted:
        report = self._path / f"privacyguard-{secrets.token_hex(8)}"
        report.mkdir()
        try:
            if (provider := (report / "provider").read_text().strip()) != "tdx_guest":
                raise self._missing(f"its provider is {provider!r}, not 'tdx_guest'")
            before = int((report / "generation").read_text())
            (report / "inblob").write_bytes(report_data)
            quote = (report / "outblob").read_bytes()
            if int((report / "generation").read_text()) != before + 1:
                raise self._failure("another process wrote to its report meanwhile")
            return Quoted(quote)
        finally:
            with suppress(OSError):
                report.rmdir()

    def _secret(self) -> bytes:
        raise self._no_sealing(
            "it has no sealing key, so a restart would lose every data key. Run a CEE here, and "
            "the keeper on dstack or Gramine"
        )
