import json

import pytest

from privacyguard.trusted import limits
from privacyguard.trusted.errors import InputError
from privacyguard.trusted.protocol.job import Job, datasets_digest
from privacyguard.trusted.protocol.structs import Dataset

A, B, ADDRESS, OTHER = b"a" * 32, b"b" * 32, "0x" + "1" * 40, "0x" + "2" * 40
FIELDS = {
    "chain_id": 1,
    "market": ADDRESS,
    "orders": [{"terms": A, "subset": [A, B]}, {"terms": B}],
    "program": A,
    "params": {"x": 1, "y": {"a": None, "b": [0.5]}},
    "consumer": ADDRESS,
    "consumer_key": bytes(1216),
    "nonce": A,
}


def job(**changes):
    return Job.parse(FIELDS | changes, "The job")


@pytest.mark.parametrize("ids", [(A, A), (B, A)])
def test_offers_and_datasets_are_strictly_increasing(ids):
    for orders in ([{"terms": terms} for terms in ids], [{"terms": A, "subset": ids}]):
        with pytest.raises(InputError, match="strictly increasing"):
            job(orders=orders)


def test_a_job_needs_an_offer():
    with pytest.raises(InputError, match="orders"):
        job(orders=[])


def test_key_order_spacing_and_line_ends_change_no_hash():
    reversed_keys = json.loads(job().encode(), object_pairs_hook=lambda pairs: dict(pairs[::-1]))
    text = json.dumps(reversed_keys, indent=2).replace("\n", "\r\n")
    assert Job.decode(text.encode(), "The job").hash == job().hash


def test_the_hash_covers_every_field():
    changes = {
        "chain_id": 2,
        "market": OTHER,
        "orders": [{"terms": A}, {"terms": B}],
        "program": B,
        "params": {"x": 1, "y": {"b": [0.5]}},
        "consumer": OTHER,
        "consumer_key": b"k" * 1216,
        "nonce": B,
    }
    original = job()
    for name, value in changes.items():
        assert original.hash != original.replace(**{name: value}).hash


@pytest.mark.parametrize("value", [b"NaN", b"[Infinity]", b'{"a":1e999}'])
def test_a_number_with_no_canonical_form_is_refused(value):
    with pytest.raises(InputError, match="finite"):
        Job.decode(job().encode().replace(b"0.5", value), "The job")


def test_nesting_is_bounded():
    value = 1
    for _ in range(limits.NESTING - 1):
        value = [value]
    assert job(params={"x": value}).hash
    with pytest.raises(InputError, match="nested"):
        job(params={"x": [value]})


def test_the_datasets_digest_covers_each_dataset_in_order():
    a, b = (Dataset(terms=A, owner=ADDRESS, rows=1, content=content) for content in (A, B))
    assert len({datasets_digest(each) for each in ([a], [b], [a, b], [b, a])}) == 4
