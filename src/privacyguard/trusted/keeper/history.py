"""How far a keeper is with reading the market's history."""

import logging
import time

log = logging.getLogger(__name__)
_LOG_SECONDS = 10


class History:
    def __init__(self) -> None:
        self.starting, self._done, self._logged_at = False, 0.0, time.monotonic()

    def note(self, done: float) -> None:
        self._done = done
        if done < 1 and time.monotonic() > self._logged_at + _LOG_SECONDS:
            self._logged_at = time.monotonic()
            log.warning("Reading the market's history: %.0f%%", 100 * done)

    @property
    def problem(self) -> str | None:
        reading = f"The keeper has read {self._done:.0%} of the market's new history."
        return reading if self.starting else None
