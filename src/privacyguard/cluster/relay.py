"""The one task that a Dask worker gets: to pass a message to the CEE that it fronts."""

import os

from privacyguard.remote import Remote
from privacyguard.trusted.errors import InputError, PrivacyGuardError
from privacyguard.trusted.wire.server import failure_response


def relay(path: str, body: bytes | None) -> bytes:
    """A plus sign and the answer, or a minus sign and the error."""
    try:
        return b"+" + own_cee().fetch(path, body)
    except PrivacyGuardError as error:
        return b"-" + failure_response(error, 400).body


def own_cee() -> Remote:
    if not (url := os.environ.get("PRIVACYGUARD_CEE")):
        raise InputError("A worker fronts no CEE. Its operator has to set PRIVACYGUARD_CEE.")
    return Remote("CEE", url, os.environ.get("PRIVACYGUARD_CEE_TOKEN"))
