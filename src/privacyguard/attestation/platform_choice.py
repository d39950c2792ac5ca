"""Which platform a service is told to run on. One that is missing is an error."""

from pathlib import Path
from typing import Literal

from privacyguard.attestation.evidence import SIMULATION, Role
from privacyguard.attestation.platform import Platform
from privacyguard.attestation.simulated import SimulatedPlatform
from privacyguard.errors import InputError
from privacyguard.protocol.encoding import Model


class PlatformChoice(Model):
    platform: Literal["none", "insecure-simulation"]
    platform_path: Path | None = None

    def open(self, role: Role) -> Platform:
        if self.platform != SIMULATION or self.platform_path is None:
            raise InputError("A simulation keeps its keys in a folder. Name it in `platform_path`.")
        SimulatedPlatform.create(self.platform_path)
        return SimulatedPlatform(self.platform_path, role)
