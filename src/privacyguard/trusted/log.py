"""A service's log: one JSON object a line, on standard error."""

import json
import logging
from datetime import UTC, datetime

from privacyguard.trusted.protocol.units import rfc3339


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        # An exception's own words are left out, since they could quote data or a key.
        line = {
            "time": rfc3339(datetime.fromtimestamp(record.created, UTC)),
            "level": record.levelname.lower(),
            "source": record.name,
            "message": record.getMessage(),
        }
        return json.dumps(line | getattr(record, "fields", {}))


def start() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Json())
    logging.basicConfig(handlers=[handler], force=True)
    logging.captureWarnings(True)
    logging.getLogger("privacyguard.access").setLevel(logging.INFO)
