import csv
import io
import json
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from privacyguard.errors import InputError
from privacyguard.protocol.schema import Schema
from privacyguard.tables import csv_text
from privacyguard.tables.options import ReadOptions
from privacyguard.tables.reader import open_table
from tests.support.needs import shared

HEADER, NO_HEADER = ReadOptions(header_row=1), ReadOptions(header_row=0)
MORNING = datetime.fromisoformat("2024-03-14T09:30:00")


def schema(missing=("",), constraints=None, **types):
    fields = [{"name": n, "type": t, "constraints": constraints or {}} for n, t in types.items()]
    return Schema.parse({"fields": fields, "missingValues": missing}, "The schema")


def shared_schema(name):
    return Schema.decode(shared(name).read_bytes(), "The schema")


def rows(*arguments):
    return open_table(*arguments).table().to_pylist()


@pytest.fixture
def file(tmp_path):
    def write(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


def test_adult_reads_as_published():
    table = open_table(shared("adult/adult.data"), shared_schema("adult/adult.schema.json")).table()
    assert table.num_rows == 32561
    assert table.filter(pc.field("income") == ">50K").num_rows == 7841
    assert table["workclass"].null_count == 1836
    assert pc.mean(table["age"]).as_py() == pytest.approx(38.581647)
    women = table.filter(pc.field("sex") == "Female")["hours-per-week"]
    assert (len(women), pc.mean(women).as_py()) == (10771, pytest.approx(36.410361))


@pytest.mark.parametrize("name", ["clean.csv", "excel-utf8.csv", "reordered.csv"])
@pytest.mark.parametrize("drafted", [False, True])
def test_quotes_a_bom_crlf_and_column_order_change_nothing(name, drafted):
    given = shared_schema("files/schema.json")
    reading = open_table(shared(f"files/{name}"), None if drafted else given)
    found = json.loads(json.dumps(reading.table().to_pylist(), default=str))
    assert found == json.loads(shared("files/expected.json").read_bytes())
    assert set(reading.schema.fields) == set(given.fields)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("bad-value.csv", "line 4, column `cost`: 'pending'"),
        ("bad-ragged.csv", "line 4 has 7 cells under 6 columns"),
        ("bad-missing-column.csv", "`smoker`"),
        ("bad-ambiguous-dates.csv", "`visit`"),
    ],
)
def test_a_bad_file_is_refused_with_the_place(name, cause):
    with pytest.raises(InputError, match=cause):
        rows(shared(f"files/{name}"), shared_schema("files/schema.json"))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("a;b\n1;2,5\n", "semicolons"),
        ("a\tb\n1\t2\n", "tabs"),
        ('{"a": 1}\n', "JSON"),
        (b"PK\x03\x04", "workbook"),
        (b"\x1f\x8b\x08", "gzip"),
        (b"PAR1\x15\x04", "Check that it is whole"),
        ("a,b\n1,2\n".encode("utf-16"), "UTF-16"),
        ("a,b\n1,2\n".encode("utf-16-le"), "line 1 is not UTF-8"),
        ("a,b\n1,x\n2,ü\n".encode("cp1252"), "line 3 is not UTF-8"),
        ('a,b\n1,"open\n2,x\n', "line 2 has a quote"),
        ('a,b\n1,"open\n2,"x"\n3,y\n', "line 2 has a quote"),
        ("a,a\n1,2\n", "named `a`"),
        ("a,b\n1,03/04/2024\n", "`b`.*either way round"),
        ('a,b\n1,"1,250"\n2,980\n', "`b`.*thousands or decimals"),
        ("a,b\n1,7.5\n2,NA\n", "`b`.*missingValues"),
    ],
)
def test_what_would_be_misread_is_refused(file, content, cause):
    with pytest.raises(InputError, match=cause):
        rows(file(content))


def test_what_is_no_table_is_refused(tmp_path, file):
    for source, cause in [
        (tmp_path / "absent.csv", "No such file"),
        (tmp_path, "not a regular file"),
        ([1, 2], "a list"),
        (file("a\n"), "no rows"),
    ]:
        with pytest.raises(InputError, match=cause):
            rows(source, schema(a="integer"))


@pytest.mark.parametrize(
    ("content", "given"),
    [
        ("Ann,31\nBob,40\n", None),
        ("Ann,NA\nBob,40\n", None),
        ("Ann,Oslo\nBob,Rome\n", None),
        ("Ann,Oslo\nBob,Rome\n", schema(name="string", town="string")),
        ("who,years\nBob,40\n", schema(name="string", age="integer")),
        ("0,1\n5,40\n", schema(size="integer", age="integer")),
        ("Ann,31,x\n", schema(name="string", age="integer")),
        ("Name,Age\nAnn,31\n", schema(name="string", age="integer")),
    ],
)
def test_a_doubtful_first_row_is_left_to_the_owner(file, content, given):
    with pytest.raises(InputError, match="--header-row"):
        open_table(file(content), given)


def test_header_row_settles_the_first_row(file):
    path = file("Ann,Oslo\nBob,Rome\n")
    assert rows(path, None, HEADER) == [{"Ann": "Bob", "Oslo": "Rome"}]
    assert rows(path, None, NO_HEADER)[0] == {"column1": "Ann", "column2": "Oslo"}
    assert rows(path, schema(a="string", b="string"), NO_HEADER)[0] == {"a": "Ann", "b": "Oslo"}
    assert rows(file('"Title\n\na,b\n1,2'), None, ReadOptions(header_row=3)) == [{"a": 1, "b": 2}]
    with pytest.raises(InputError, match="--header-row"):
        ReadOptions(header_row=-1)


def test_columns_outside_the_schema_stay_behind(file):
    reading = open_table(file(",name,b,a\n0,Ann,2,1\n"), schema(a="integer", b="number"))
    assert reading.table().to_pydict() == {"a": [1], "b": [2.0]}
    assert reading.dropped_columns == ("(unnamed column 1)", "name")
    assert reading.notes == ("Line 1 was read as the header.",)


def test_a_blank_line_under_one_column_is_a_missing_value(file):
    assert rows(file("a\n1\n\n2\n\n")) == [{"a": 1}, {"a": None}, {"a": 2}]


@pytest.mark.parametrize(
    ("last", "kind"),
    [("2", "integer"), ("2.5", "number"), ("007", "string"), ("4" * 16, "string"), ("x", "string")],
)
def test_the_last_row_counts_towards_a_drafted_type(file, monkeypatch, last, kind):
    monkeypatch.setattr(csv_text, "_BLOCK_BYTES", 64)
    reading = open_table(file("a,b\n" + "1,1\n" * 100 + f"1,{last}\n"))
    assert reading.schema == schema(a="integer", b=kind)


@pytest.mark.parametrize("block", [1, 7, 4096])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_errors_count_the_lines_that_an_editor_shows(file, monkeypatch, block, end):
    monkeypatch.setattr(csv_text, "_BLOCK_BYTES", block)
    path = file('a,b\n1, "two,\nlines"\n\n2,x\nbad,x\n3,x\n'.replace("\n", end))
    with pytest.raises(InputError, match="line 6, column `a`: 'bad'"):
        rows(path, schema(a="integer", b="string"))


@settings(derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    table=st.lists(st.lists(st.text('a é",\r\n', max_size=6), min_size=2, max_size=2), min_size=1),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    block=st.integers(1, 64),
)
def test_any_text_survives_any_block_boundary(file, monkeypatch, table, quoting, block):
    monkeypatch.setattr(csv_text, "_BLOCK_BYTES", block)
    text = io.StringIO()
    csv.writer(text, quoting=quoting).writerows([["a", "b"], *table])
    found = rows(file(text.getvalue()), schema(missing=(), a="string", b="string"))
    assert found == [{"a": a.strip(), "b": b.strip()} for a, b in table]


@pytest.mark.parametrize(
    ("kind", "cell", "value"),
    [
        ("integer", "+12.0", 12),
        ("integer", "-9223372036854775808", -(2**63)),
        ("number", "1e-3", 0.001),
        ("boolean", "0", False),
        ("date", "2024-03-14 00:00:00", date(2024, 3, 14)),
        ("datetime", "2024-03-14 09:30", MORNING),
        ("datetime", "2024-03-14T10:30:00.000000000+01:00", MORNING),
        ("string", '5" disk', '5" disk'),
    ],
)
def test_usual_spellings_are_read(file, kind, cell, value):
    assert rows(file(f"a\n{cell}\n"), schema(a=kind)) == [{"a": value}]


@pytest.mark.parametrize(
    ("kind", "constraints", "cell", "cause"),
    [
        ("integer", {}, "1.5", "whole number"),
        ("integer", {}, "0x10", "whole number"),
        ("integer", {}, "9223372036854775808", "64 bits"),
        ("number", {}, "NaN", "finite"),
        ("number", {}, "1e999", "finite"),
        ("date", {}, "2024-02-30", "a date"),
        ("date", {}, "2024-03-14 09:30", "a date"),
        ("date", {}, "0000-01-01", "years"),
        ("datetime", {}, "2024-03-14T09:30:00.0000001", "a time"),
        ("integer", {"minimum": 1}, "0", "`minimum`"),
        ("date", {"maximum": "2024-01-01"}, "2024-01-02", "`maximum`"),
        ("string", {"enum": ["x"]}, "y", "`enum`"),
        ("string", {"required": True}, "", "`required`"),
    ],
)
def test_a_value_that_does_not_fit_is_named(file, kind, constraints, cell, cause):
    with pytest.raises(InputError, match=f"line 2, column `a`: '{cell}' .*{cause}"):
        rows(file(f"a,b\n{cell},x\n"), schema(constraints=constraints, a=kind))


def test_pandas_gaps_are_missing_and_its_index_is_no_column(tmp_path):
    frame = pd.DataFrame({"n": [1, None, -999], "c": pd.Categorical(["x", "?", None])}, [7, 3, 5])
    frame.to_parquet(tmp_path / "frame.parquet")
    for source in (frame, tmp_path / "frame.parquet"):
        assert open_table(source).schema.columns == {"n": "number", "c": "string"}
        found = open_table(source, schema(("?", "-999"), n="integer", c="string")).table()
        assert found.to_pydict() == {"n": [1, None, None], "c": ["x", None, None]}


def test_typed_columns_are_brought_to_the_schemas_types():
    zoned = MORNING.replace(tzinfo=UTC).astimezone(timezone(timedelta(hours=1)))
    table = pa.table(
        {
            "small": pa.array([3], pa.uint8()),
            "single": pa.array([0.1], pa.float32()),
            "half": pa.array([0.5], pa.float16()),
            "money": [Decimal("1.25")],
            "zoned": pa.array([zoned], pa.timestamp("ns", "+01:00")),
            "nothing": [None],
        }
    )
    reading = open_table(table.to_reader())
    assert [*reading.table().to_pylist()[0].values()] == [3, 0.1, 0.5, 1.25, MORNING, None]
    assert reading.table().num_rows == 1
    assert "UTC" in reading.notes[0]


def test_polars_text_and_categories_are_strings():
    frame = pl.DataFrame({"a": ["007", None], "b": pl.Series(["x", None], dtype=pl.Categorical)})
    assert rows(frame) == [{"a": "007", "b": "x"}, {"a": None, "b": None}]


@pytest.mark.parametrize(
    ("source", "given", "cause"),
    [
        (pa.table({"a": [1.0, 2.5]}), schema(a="integer"), "row 2, column `a`: '2.5'"),
        (pa.table({"a": [1.0, float("inf")]}), None, "row 2, column `a`: 'inf'"),
        (pa.table({"a": pa.array([2**63], pa.uint64())}), None, "row 1.*64 bits"),
        (pa.table({"a": pa.array([2**31 - 1], pa.date32())}), None, "row 1.*years"),
        (pa.table({"a": [[1]]}), None, "`a` holds list"),
        (pd.DataFrame({"a": [1, "x"]}), None, "column a"),
    ],
)
def test_a_typed_table_is_checked_too(source, given, cause):
    with pytest.raises(InputError, match=cause):
        rows(source, given)


def test_a_parquet_column_that_stays_behind_may_hold_anything(tmp_path):
    pq.write_table(pa.table({"list": [[1]], "a.b": [1]}), tmp_path / "data")
    assert rows(str(tmp_path / "data"), schema(**{"a.b": "integer"})) == [{"a.b": 1}]
