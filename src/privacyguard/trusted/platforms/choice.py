"""Which hardware a service is told to run on. One that is missing is an error."""

from pathlib import Path
from typing import Literal, Self

from pydantic import model_validator

from privacyguard.trusted.attestation.evidence import Role
from privacyguard.trusted.platforms.collateral import Pccs
from privacyguard.trusted.platforms.confidential_space import ConfidentialSpace
from privacyguard.trusted.platforms.dstack import Dstack
from privacyguard.trusted.platforms.gramine import Gramine
from privacyguard.trusted.platforms.hardware import Hardware
from privacyguard.trusted.platforms.platform import Platform
from privacyguard.trusted.platforms.tsm import Tsm
from privacyguard.trusted.protocol.chain_settings import Url
from privacyguard.trusted.protocol.encoding import Model

_HARDWARE: dict[str, type[Hardware]] = {"dstack": Dstack, "tsm": Tsm, "gramine": Gramine}
WITH_PCCS = tuple(_HARDWARE)


class PlatformChoice(Model):
    platform: Literal["confidential-space", "dstack", "tsm", "gramine"]
    platform_path: Path | None = None
    pccs: Url | None = None
    pccs_certificate: str | None = None

    @model_validator(mode="after")
    def _has_a_pccs(self) -> Self:
        if self.platform in WITH_PCCS and not self.pccs:
            raise ValueError(f"{self.platform} needs `pccs`, the URL of a PCCS. None is built in")
        return self

    def open(self, role: Role) -> Platform:
        platform: Platform
        if self.platform in WITH_PCCS:
            pccs = Pccs(str(self.pccs), certificate=self.pccs_certificate)
            platform = _HARDWARE[self.platform](self.platform_path, pccs)
        else:
            platform = ConfidentialSpace(self.platform_path)
        # What the service will need is tried now, so that a fault stops the start.
        if role == "keeper":
            platform.sealing_key(b"")
        platform.attest(bytes(64))
        return platform
