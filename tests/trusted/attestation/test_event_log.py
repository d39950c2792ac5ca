import hashlib
import json

import pytest

from privacyguard.trusted.attestation.event_log import compose_hash
from tests.support.steps import refused

APP, OTHER = b"a:" + bytes(30), bytes([7] * 32)
BOOT = [("system-preparing", b""), ("compose-hash", APP), ("boot-mr-done", b"")]


def measured(events):
    register = bytes(48)
    for name, payload in events:
        digest = hashlib.sha384(b"\x01\x00\x00\x08:" + name.encode() + b":" + payload).digest()
        register = hashlib.sha384(register + digest).digest()
    return register


def log(events):
    return json.dumps([{"imr": 3, "event": n, "event_payload": p.hex()} for n, p in events])


def test_the_app_may_add_events_of_its_own():
    events = [*BOOT, ("mine", OTHER)]
    assert compose_hash(log(events), measured(events)) == APP.hex()


@pytest.mark.parametrize(
    ("events", "words"),
    [
        ([*BOOT, ("compose-hash", OTHER)], "has 2 `compose-hash` events"),
        (BOOT[::2], "has 0 `compose-hash` events"),
        ([*BOOT[::2], ("compose-hash", OTHER), BOOT[2]], "outside the boot"),
        (BOOT[:2], "outside the boot"),
    ],
    ids=["a second", "none", "after the boot", "no boot"],
)
def test_only_the_one_app_that_was_booted_counts(events, words):
    with refused("invalid-event-log", words):
        compose_hash(log(events), measured(events))


def test_the_boots_event_cannot_be_disguised_by_moving_the_colon():
    real = [BOOT[1], ("compose-hash", OTHER), BOOT[2]]
    disguised = [("compose-hash:a", APP[2:]), *real[1:]]
    assert measured(disguised) == measured(real)
    with refused("invalid-event-log", "colon"):
        compose_hash(log(disguised), measured(real))


@pytest.mark.parametrize(
    "text", ["", "{}", "[1]", '[{"imr": 3, "event_payload": "x"}]', "[" * 9999]
)
def test_what_is_no_log_is_refused(text):
    with refused("invalid-event-log", "not a JSON list"):
        compose_hash(text, bytes(48))
