"""Which platform a service is told to run on. One that is missing is an error."""

from pathlib import Path
from typing import Literal, Self

from pydantic import model_validator

from privacyguard.attestation.collateral import Pccs
from privacyguard.attestation.dstack import Dstack
from privacyguard.attestation.evidence import SIMULATION, Role
from privacyguard.attestation.gramine import Gramine
from privacyguard.attestation.hardware import Hardware
from privacyguard.attestation.platform import Platform
from privacyguard.attestation.simulated import SimulatedPlatform
from privacyguard.attestation.tsm import Tsm
from privacyguard.errors import InputError
from privacyguard.protocol.chain_settings import Url
from privacyguard.protocol.encoding import Model

_HARDWARE: dict[str, type[Hardware]] = {"dstack": Dstack, "tsm": Tsm, "gramine": Gramine}


class PlatformChoice(Model):
    platform: Literal["dstack", "tsm", "gramine", "none", "insecure-simulation"]
    platform_path: Path | None = None
    pccs: Url | None = None

    @model_validator(mode="after")
    def _hardware_has_a_pccs(self) -> Self:
        if self.platform in _HARDWARE and self.pccs is None:
            raise ValueError(f"{self.platform} needs `pccs`, the URL of a PCCS. None is built in")
        if self.platform not in _HARDWARE and self.pccs is not None:
            raise ValueError(f"`pccs` is for hardware, and the platform is {self.platform}")
        return self

    def open(self, role: Role) -> Platform:
        if self.pccs is not None:
            platform = _HARDWARE[self.platform](self.platform_path, Pccs(self.pccs))
            # What the service will need is tried now, so that a fault stops the start.
            if role == "keeper":
                platform.sealing_key(b"")
            platform.attest(bytes(64))
            return platform
        if self.platform != SIMULATION or self.platform_path is None:
            raise InputError("A simulation keeps its keys in a folder. Name it in `platform_path`.")
        SimulatedPlatform.create(self.platform_path)
        return SimulatedPlatform(self.platform_path, role)
