import pytest

from privacyguard.tables.mock import mock_rows
from privacyguard.tables.writer import write_part
from privacyguard.trusted.datasets.parquet import checked_batches
from privacyguard.trusted.protocol.schema import Schema

BOUNDS = {
    "integer": (-(2**63), 3, 2**63 - 1),
    "number": (-1.7e308, 0.004, 1.7e308),
    "date": ("0001-01-01", "1990-05-05", "9999-12-31"),
    "datetime": ("0001-01-01T00:00:00", "1990-05-05T10:00:00", "9999-12-31T23:59:59"),
}


@pytest.mark.parametrize("kind", [*BOUNDS, "string", "boolean"])
def test_mock_rows_fit_every_kind_of_constraint(kind):
    values = BOUNDS.get(kind, ())
    constraints = [
        *({}, {"required": True}, {"enum": list(values) or ["x" if kind == "string" else True]}),
        *({side: value} for side in ("minimum", "maximum") for value in values),
        *({"minimum": a, "maximum": b} for a in values for b in values if a <= b),
    ]
    fields = [{"name": f"c{n}", "type": kind, "constraints": c} for n, c in enumerate(constraints)]
    schema = Schema.parse({"fields": fields}, "The schema")
    table = mock_rows(schema)
    assert sum(map(len, checked_batches(write_part(table), schema))) == 1000
    assert table["c0"].null_count > 0
    assert len(table["c1"].unique()) > 1
    assert table == mock_rows(schema)


def test_mock_rows_follow_a_columns_name_within_its_bounds_and_say_what_they_are():
    kinds = {"PatientAge": "integer", "date_of_birth": "date", "ward": "string", "wage": "number"}
    fields = [{"name": name, "type": kind} for name, kind in kinds.items()]
    fields += [{"name": "age", "type": "integer", "constraints": {"minimum": 0}}]
    table = mock_rows(Schema.parse({"fields": fields}, "The schema")).drop_null().to_pydict()
    spans = [(min(table[name]), max(table[name])) for name in ("PatientAge", "age")]
    assert spans == [(18, 90), (0, 90)]
    assert max(table["date_of_birth"]).year <= 2006
    assert min(table["wage"]) >= 15_000
    assert set(table["ward"]) == {f"made-up {letter}" for letter in "ABCDE"}
