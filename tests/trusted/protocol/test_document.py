from types import SimpleNamespace

import pytest

from privacyguard.trusted import limits
from privacyguard.trusted.errors import InputError, PolicyError
from privacyguard.trusted.protocol.document import Document
from privacyguard.trusted.protocol.encoding import keccak
from privacyguard.trusted.protocol.job import check_operation, check_owners
from privacyguard.trusted.protocol.structs import Dataset

A, B = b"a" * 32, b"b" * 32
OPERATION = {"name": "count", "program": A, "params": {"groups": 1, "by": None}}
DOCUMENT = Document.parse(
    {
        "name": "Survey",
        "description": "Caf\u00e9 visits",
        "operation": OPERATION,
        "schema": {"fields": [{"name": "x", "type": "number"}]},
        "min_owners": 2,
        "min_rows": 1,
        "salt": A,
    },
    "The policy",
)
DATA = DOCUMENT.encode()


def read(data, committed=None, operation=DOCUMENT.operation_hash):
    terms = SimpleNamespace(document=keccak(committed or data), operation=operation)
    return Document.of(terms, data)


def test_a_document_reads_back_under_its_terms():
    assert read(DATA) == DOCUMENT


@pytest.mark.parametrize(
    "given",
    [
        {"data": DOCUMENT.replace(min_owners=1).encode(), "committed": DATA},
        {"data": DATA, "operation": B},
        {"data": DATA + b"\n"},
        {"data": b'{"min_owners":99,' + DATA[1:]},
    ],
    ids=["other hash", "other operation", "not canonical", "repeated key"],
)
def test_what_is_shown_must_be_what_is_enforced(given):
    with pytest.raises(InputError) as caught:
        read(**given)
    assert caught.value.code == "other-terms"


def test_the_operation_hash_covers_program_parameters_and_schema_only():
    assert DOCUMENT.replace(name="B", salt=B).operation_hash == DOCUMENT.operation_hash
    for change in (
        {"operation": OPERATION | {"program": B}},
        {"operation": OPERATION | {"params": {"groups": 1}}},
        {"table": {"fields": [{"name": "x", "type": "integer"}]}},
    ):
        assert DOCUMENT.replace(**change).operation_hash != DOCUMENT.operation_hash


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (DATA.replace(b'"version":1', b'"version":9'), "Upgrade PrivacyGuard"),
        (DATA.replace(b'"version":1', b'"version":2'), "not that of its keys"),
        (DATA.replace(b"min_rows", b"min_rowz"), "Did you mean `min_rows`"),
        (b" " * (limits.DOCUMENT_BYTES + 1), "the limit is 64 KiB"),
    ],
    ids=["newer", "two forms", "misspelt", "too large"],
)
def test_an_unreadable_document_says_why(data, message):
    with pytest.raises(InputError, match=message):
        read(data)


@pytest.mark.parametrize(
    ("program", "params", "code"),
    [
        (B, OPERATION["params"], "other-program"),
        (A, {"groups": 1}, "fixed-parameter"),
        (A, {"groups": 2, "by": None}, "fixed-parameter"),
        (A, {"groups": True, "by": None}, "fixed-parameter"),
    ],
)
def test_a_job_is_held_to_the_program_and_its_fixed_parameters(program, params, code):
    check_operation(
        SimpleNamespace(operation=None, program=A, params=OPERATION["params"] | {"x": 1}),
        [DOCUMENT],
    )
    with pytest.raises(PolicyError) as caught:
        check_operation(SimpleNamespace(operation=None, program=program, params=params), [DOCUMENT])
    assert caught.value.code == code


def test_distinct_owners_are_counted_against_the_strictest_policy():
    hers = Dataset(terms=A, owner="0x" + "1" * 40, rows=1, content=A)
    documents = [DOCUMENT.replace(min_owners=1), DOCUMENT]
    check_owners([hers, hers.replace(owner="0x" + "2" * 40)], documents)
    with pytest.raises(PolicyError, match="at least 2 owners"):
        check_owners([hers, hers.replace(content=B)], documents)
