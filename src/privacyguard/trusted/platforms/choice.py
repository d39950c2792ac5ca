"""Which hardware a service is told to run on. One that is missing is an error."""

from pathlib import Path
from typing import Literal

from pydantic import model_validator

from privacyguard.trusted.attestation.evidence import Role
from privacyguard.trusted.platforms.collateral import Pccs
from privacyguard.trusted.platforms.dstack import Dstack
from privacyguard.trusted.platforms.gramine import Gramine
from privacyguard.trusted.platforms.hardware import Hardware
from privacyguard.trusted.platforms.platform import Platform
from privacyguard.trusted.platforms.tsm import Tsm
from privacyguard.trusted.protocol.chain_settings import Url
from privacyguard.trusted.protocol.encoding import Model

_HARDWARE: dict[str, type[Hardware]] = {"dstack": Dstack, "tsm": Tsm, "gramine": Gramine}


class PlatformChoice(Model):
    platform: Literal["dstack", "tsm", "gramine"]
    platform_path: Path | None = None
    pccs: Url

    @model_validator(mode="before")
    @classmethod
    def _has_a_pccs(cls, keys: object) -> object:
        if isinstance(keys, dict) and keys.get("pccs") is None:
            for name in _HARDWARE:
                if keys.get("platform") == name:
                    raise ValueError(f"{name} needs `pccs`, the URL of a PCCS. None is built in")
        return keys

    def open(self, role: Role) -> Platform:
        platform = _HARDWARE[self.platform](self.platform_path, Pccs(self.pccs))
        # What the service will need is tried now, so that a fault stops the start.
        if role == "keeper":
            platform.sealing_key(b"")
        platform.attest(bytes(64))
        return platform
