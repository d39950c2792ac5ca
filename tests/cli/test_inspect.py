import json
import subprocess
import sys
from datetime import date

import pytest

import privacyguard as pg
from privacyguard.cli.main import execute
from tests.support.needs import shared


@pytest.fixture
def inspect(monkeypatch, capsys, tmp_path):
    """With an empty home: no network, and no account."""
    monkeypatch.setenv("PRIVACYGUARD_HOME", str(tmp_path / "home"))
    monkeypatch.setattr("logging.root.handlers", [])
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        assert execute(["inspect", *map(str, arguments)]) == status
        assert not (tmp_path / "home").exists()
        out, err = capsys.readouterr()
        return json.loads(out) if "--json" in arguments else out + err

    return run


def test_json_has_the_rows_the_columns_and_a_preview(inspect):
    found = inspect(shared("files/excel-german.csv"), "--preview", 3, "--json")
    assert found["rows"] == 4
    assert found["columns"][3] == {
        "name": "weight",
        "type": "number",
        "missing": 1,
        "bounded": False,
    }
    assert found["preview"] == json.loads(shared("files/expected.json").read_bytes())[:3]


@pytest.mark.parametrize(
    ("name", "named", "needs_schema"),
    [
        ("bad-ambiguous-dates.csv", ["`visit`", "either way round", "--date-order"], False),
        ("bad-value.csv", ["line 4", "`cost`", "'pending'"], True),
        ("bad-ragged.csv", ["line 4 has 7 cells under 6 columns"], False),
        ("bad-missing-column.csv", ["`smoker`"], True),
    ],
)
def test_a_bad_file_is_refused_with_the_place(inspect, name, named, needs_schema):
    for more in [["--schema", shared("files/schema.json")], []][: 1 if needs_schema else 2]:
        said = inspect(shared(f"files/{name}"), *more, status=2)
        assert all(part in said for part in named)


def test_a_draft_reads_the_file_again_and_replaces_nothing(inspect, tmp_path):
    file = shared("files/bad-value.csv")
    assert "`cost` was read as text" in inspect(file, "--draft", "schema.json")
    drafted = (tmp_path / "schema.json").read_text()
    assert json.loads(drafted)["fields"][2] == {"name": "visit", "type": "date"}
    assert inspect(file, "--schema", "schema.json", "--json")["rows"] == 4
    assert "exists already" in inspect(
        shared("files/clean.csv"), "--draft", "schema.json", status=2
    )
    assert (tmp_path / "schema.json").read_text() == drafted


def test_a_cell_cannot_steer_the_terminal(inspect, tmp_path):
    (tmp_path / "t.csv").write_text("n,a\n1,\x1b[2J[bold]\n")
    assert "\\x1b[2J[bold]" in inspect("t.csv")


def test_python_gets_values_of_their_own_types():
    schema = {"fields": [{"name": "visit", "type": "date"}]}
    options = pg.ReadOptions(date_order="dmy", where="smoker")
    found = pg.inspect(shared("files/bad-ambiguous-dates.csv"), schema, options=options)
    assert found.preview == ({"visit": date(2024, 4, 3)}, {"visit": date(2025, 5, 1)})
    assert "smoker" in found.dropped_columns


def test_help_loads_no_library_for_tables():
    script = """
import sys
from privacyguard.cli.main import execute
execute(["inspect", "--help"])
print({"pyarrow", "numpy", "duckdb", "python_calamine", "charset_normalizer"} & set(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", script]).endswith(b"set()\n")


def test_publish_and_join_take_the_options_and_check_every_row_first(cli, world, files, tmp_path):
    files()
    owner = ["--as", world.owner().name, "--yes"]
    flags = ["--encoding", "cp1251", "--separator", ":", "--decimal", ",", "--date-order", "mdy"]
    flags += ["--header-row", 2, "--where", "n = 1250 AND month(day) = 3 AND town = 'Уфа'"]
    text = "Title\nn:day:town\n" + "1.250:03/04/2024:Уфа\n" * 3 + "7:03/04/2024:Уфа\n"
    (tmp_path / "t.csv").write_bytes(text.encode("cp1251"))
    said = cli("publish", "t.csv", "--policy", "policy.toml", *flags, *owner).out
    assert "--where left 1 of 4 rows behind." in said
    offer = said.split("privacyguard run ")[1].split()[0]
    said = cli("join", offer, "t.csv", *flags, "--as", world.owner().name, "--yes").out
    assert "Your dataset has 3 rows" in said

    (tmp_path / "late.csv").write_text("n,day,town\n" + "1,2024-03-14,x\n" * 300_000 + "?!,,x\n")
    assert "line 300002, column `n`" in cli("join", offer, "late.csv", *owner, status=2).err
    assert len(cli("usage", *owner[:2], "--json").json["datasets"]) == 1
