import json
from datetime import date

import pytest

from privacyguard.trusted import limits
from privacyguard.trusted.errors import InputError
from privacyguard.trusted.protocol.schema import Schema
from tests.support.needs import shared


def schema(*fields, **keys):
    return Schema.decode(json.dumps({"fields": fields, **keys}).encode(), "The schema")


def field(kind, **constraints):
    return {"name": "x", "type": kind, "constraints": constraints}


def test_adult_schema_keeps_its_columns_in_order():
    adult = Schema.decode(shared("adult/adult.schema.json").read_bytes(), "The schema")
    assert list(adult.columns.items())[:2] == [("age", "integer"), ("workclass", "string")]
    assert adult.missing_values == ("", "?")
    assert Schema.decode(adult.encode(), "The schema") == adult


def test_defaults_and_descriptions_change_no_encoding():
    spelled = {**field("integer", required=False), "title": "X", "format": "default"}
    encoded = schema(spelled, missingValues=["", ""], **{"$schema": "table.json"}).encode()
    assert encoded == b'{"fields":[{"name":"x","type":"integer"}]}'


@pytest.mark.parametrize(
    ("kind", "one", "other"),
    [
        ("integer", 1, 1.0),
        ("number", 1, 1.0),
        ("number", 0, -0.0),
        ("date", "2024-03-14", "20240314"),
        ("datetime", "2024-03-14 09:30", "2024-03-14T10:30:00+01:00"),
    ],
)
def test_equal_values_encode_equally_and_decode_to_themselves(kind, one, other):
    first, second = (schema(field(kind, minimum=value, enum=[value])) for value in (one, other))
    assert first.encode() == second.encode()
    assert Schema.decode(first.encode(), "The schema") == first


def test_bounds_take_the_type_of_their_column():
    dated = schema(field("date", maximum="2024-03-14"))
    assert dated.fields[0].constraints.maximum == date(2024, 3, 14)
    assert Schema.parse(dated.model_dump(), "The schema") == dated


def test_text_that_looks_like_a_date_stays_text():
    listed = schema(field("string", enum=["2024-03-14", "1"]))
    assert listed.fields[0].constraints.enum == ("2024-03-14", "1")


def test_no_missing_values_is_not_the_default():
    assert b'"missingValues":[]' in schema(field("string"), missingValues=[]).encode()


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ([], "0 columns"),
        ([field("string"), field("integer")], "2 columns are named `x`"),
        ([{"name": "", "type": "string"}], "a name needs text"),
        ([{"name": "a\x1b[2J", "type": "string"}], "control character"),
        ([field("geopoint", minimum=1)], "fields.0.type"),
        ([{**field("date"), "format": "%d/%m/%Y"}], "`format`.*not enforce"),
        ([field("string", pattern="a+")], "`pattern`.*not enforce"),
        ([field("integer", minimun=1)], "Did you mean `minimum`"),
        ([field("integer", minimum=1.5)], "whole number"),
        ([field("integer", maximum=2**63)], "64 bits"),
        ([field("integer", enum=[True])], "whole number"),
        ([field("number", maximum=10**400)], "finite"),
        ([field("number", maximum=float("inf"))], "maximum"),
        ([field("string", enum=[1])], "takes text"),
        ([field("string", minimum="a")], "no `minimum`"),
        ([field("date", minimum="2024-02-30")], "a date such as"),
        ([field("integer", minimum=2, maximum=1)], "above `maximum`"),
        ([field("integer", minimum=2, enum=[1])], "outside"),
        ([field("string", enum=[])], "at least 1"),
        ([{"name": f"c{n}", "type": "date"} for n in range(limits.COLUMNS + 1)], "1,001 columns"),
    ],
)
def test_a_schema_that_would_not_hold_is_refused(fields, cause):
    with pytest.raises(InputError, match=cause):
        schema(*fields)
