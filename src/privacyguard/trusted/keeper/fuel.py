"""A keeper's ether, and the warning that comes before it runs out."""

import logging
import time

from privacyguard.trusted.protocol.units import ETHER

log = logging.getLogger(__name__)

_LOW_GAS = 5_000_000  # about forty reveals
_REPEAT_SECONDS = 3600


class Fuel:
    def __init__(self, address: str) -> None:
        self._address, self._quiet_until = address, 0.0
        self.wei = 0
        self.warning: str | None = None

    def note(self, wei: int, gas_price: int) -> None:
        self.wei, wanted = wei, _LOW_GAS * gas_price
        if wei >= wanted:
            self.warning, self._quiet_until = None, 0
            return
        self.warning = (
            f"The keeper is running out of gas money: it has {ETHER.show(wei)}, and should have "
            f"{ETHER.show(wanted)}. Send ether to {self._address}."
        )
        if time.monotonic() >= self._quiet_until:
            self._quiet_until = time.monotonic() + _REPEAT_SECONDS
            log.warning("%s", self.warning)
