"""dstack's event log, which says what was measured into RTMR3. No I/O."""

import hashlib
from typing import Annotated

from pydantic import BaseModel, Field, TypeAdapter, ValidationError

from privacyguard.trusted.errors import AttestationError

_RUNTIME_EVENT = (0x08000001).to_bytes(4, "little")


class _Event(BaseModel):
    """Its `digest` is not read: a log's own digests vouch for nothing."""

    imr: int
    event: str = ""
    event_payload: Annotated[str, Field(pattern=r"^([0-9a-fA-F]{2})*$")] = ""


_LOG = TypeAdapter(list[_Event])


def compose_hash(log: str, rtmr3: bytes) -> str:
    """The hash of the app that the VM booted, if the log is the one that the quote measured."""
    try:
        events = [event for event in _LOG.validate_json(log) if event.imr == 3]
    except ValidationError:
        raise _refusal("is not a JSON list of dstack's events") from None
    # A colon ends the name in what is hashed, so a name with one could disguise another event.
    if any(":" in event.event for event in events):
        raise _refusal("has an event with a colon in its name")
    replayed = bytes(48)
    for event in events:
        text = (_RUNTIME_EVENT, event.event.encode(), bytes.fromhex(event.event_payload))
        replayed = hashlib.sha384(replayed + hashlib.sha384(b":".join(text)).digest()).digest()
    if replayed != rtmr3:
        raise _refusal(f"replays to {replayed.hex()}, and the quote's rtmr3 is {rtmr3.hex()}")

    # An app can append events, and so claim to be another.
    names = [event.event for event in events]
    if (found := names.count("compose-hash")) != 1:
        raise _refusal(f"has {found} `compose-hash` events, and needs exactly 1")
    if "boot-mr-done" not in names[(position := names.index("compose-hash")) :] or (
        "boot-mr-done" in names[:position]
    ):
        raise _refusal("has its `compose-hash` event outside the boot")
    return events[position].event_payload.lower()


def _refusal(cause: str) -> AttestationError:
    return AttestationError(
        f"The event log {cause}. Send the service nothing, and tell its operator.",
        code="invalid-event-log",
    )
