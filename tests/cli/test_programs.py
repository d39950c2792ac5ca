import json

from harness.programs import SCHEMA


def custom(tmp_path, files):
    files(more='schema = "schema.json"')
    (tmp_path / "schema.json").write_text(json.dumps(SCHEMA))
    policy = tmp_path / "policy.toml"
    policy.write_text(policy.read_text().replace("aggregate", "mine"))


def test_a_new_program_runs_as_it_is_and_its_faults_show_line_by_line(cli, files, tmp_path):
    custom(tmp_path, files)
    made = cli("program", "new", "mine", "--json").json
    assert cli("program", "show", "mine", "--json").json["digest"] == made["digest"]
    assert "Can't make mine" in cli("program", "new", "mine", status=2).err
    tried = cli("try", "--policy", "policy.toml", "--out", "out", "--json").json
    assert (
        tried["result"] == json.loads((tmp_path / "out/result.json").read_text()) == {"rows": 1000}
    )

    (tmp_path / "mine/main.py").write_text(
        "def run(table, params):\n    raise OSError('\\x1b[2J')\n"
    )
    err = cli("try", "--policy", "policy.toml", "--save-rows", "mock.csv", status=1).err
    assert err.splitlines()[-1] == r"OSError: \x1b[2J"
    assert len((tmp_path / "mock.csv").read_text().splitlines()) == 1001


def test_join_shows_a_custom_program_and_needs_its_digest(cli, files, world, tmp_path):
    custom(tmp_path, files)
    lab, clinic = world.owner(), world.owner()
    cli("program", "new", "mine")
    with (tmp_path / "mine/main.py").open("a") as main:
        main.write("# \u202e hidden\n")
    offer = cli("publish", "--policy", "policy.toml", "--as", lab.name, "--json").json["offer"]
    assert "custom: mine" in cli("offers").out

    join = ("join", offer, "rows.csv", "--as", clinic.name, "--yes")
    refused = cli(*join, status=2)
    assert "def run(table" in refused.out
    assert r"# \u202e hidden" in refused.out
    cli(*join, "--accept-program", refused.err.split("--accept-program ")[1].strip())
    assert len(clinic.usage().datasets) == 1


def test_the_built_ins_are_listed_and_can_be_read(cli):
    assert [program["name"] for program in cli("program", "list", "--json").json] == [
        *("aggregate", "describe", "dp-aggregate", "dp-query", "dp-synthesize", "dp-train"),
        *("query", "regress", "sql", "survival"),
        *("train-linear", "train-mlp", "train-trees"),
    ]
    assert "min_group*" in cli("program", "show", "aggregate").out
    assert "Did you mean 'aggregate'" in cli("program", "show", "agregate", status=2).err
