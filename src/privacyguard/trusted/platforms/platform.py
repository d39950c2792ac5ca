"""What a service needs from the machine that it runs on."""

from typing import Protocol

from privacyguard.trusted.attestation.evidence import Evidence, PlatformName


class Platform(Protocol):
    """Safe to call from several threads."""

    name: PlatformName

    def attest(self, report_data: bytes) -> Evidence:
        """Evidence that the measured code chose these 64 bytes."""

    def sealing_key(self, context: bytes) -> bytes:
        """32 secret bytes: the same after a restart, and unrelated for another context.

        Raises where the platform has no such key.
        """
