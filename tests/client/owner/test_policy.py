import json
import os
from datetime import UTC, datetime

import pytest

from privacyguard import InputError, Policy
from privacyguard.client.programs.views import find_bundle

KEYS = {
    "name": '"Study"',
    "price": '"0.01 ETH"',
    "consumers": '"anyone"',
    "expires": "2099-12-31",
    "operation": '{ program = "aggregate" }',
}


def write(folder, **changes):
    lines = [f"{key} = {value}\n" for key, value in (KEYS | changes).items() if value]
    (folder / "policy.toml").write_text("".join(lines))
    return folder / "policy.toml"


def test_date_lasts_to_its_end(tmp_path):
    assert Policy.load(write(tmp_path)).expires == datetime(2099, 12, 31, 23, 59, 59, tzinfo=UTC)


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("max_use", "1", "Did you mean `max_uses`"),
        ("operation", '{ program = "aggregate", param = {} }', "Did you mean `params`"),
        ("table", '"schema.json"', "Did you mean `schema`"),
        ("self", "1", "unknown key `self`"),
        ("consumers", None, "lacks `consumers`"),
        ("name", '""', "`name`"),
        ("description", "1", "`description`"),
        ("schema", '"absent.json"', "Can't read .*absent.json"),
        ("schema", "1", "`schema`"),
        ("schema", r'"a\u0000"', "NUL"),
        ("price", "0.01", "`price`.*unit"),
        ("consumers", "[]", "`consumers`"),
        ("consumers", '"lab"', "`consumers`.*list"),
        ("consumers", '["lab", "anyone"]', "`consumers`"),
        ("consumers", "[0xab12]", "`consumers`.*quotes"),
        ("expires", '"soon"', "`expires`"),
        ("expires", "2030", "`expires`.*2030-12-31"),
        ("timeout", '"soon"', "`timeout`.*30m"),
        ("timeout", "60", "`timeout`"),
        ("max_uses", "0", "`max_uses`"),
        ("min_owners", "true", "`min_owners`"),
        ("min_rows", "1.5", "`min_rows`"),
        ("allow_subsets", '"no"', "`allow_subsets`"),
        ("allow_combining", "1", "`allow_combining`"),
        ("operation", '"aggregate"', "`operation`"),
        ("operation", "{ program = 1 }", "`operation.program`"),
        ("name", "Study", "not valid TOML"),
    ],
)
def test_mistake_is_named_with_its_file(tmp_path, key, value, words):
    with pytest.raises(InputError, match=rf"policy\.toml.*{words}"):
        Policy.load(write(tmp_path, **{key: value}))


def folder_of_files(folder, *, windows):
    """A policy that names its schema and program by relative paths."""
    (folder / "count").mkdir(parents=True)
    keys = KEYS | {"schema": '"schema.json"', "operation": '{ program = "count" }'}
    order, gap = (-1, "  =  ") if windows else (1, "=")
    field = dict([("name", "age"), ("type", "integer")][::order])
    texts = {
        "policy.toml": "\n".join(key + gap + value for key, value in list(keys.items())[::order]),
        "schema.json": json.dumps({"fields": [field]}, indent=4 if windows else None),
        "count/program.toml": 'name = "count"\nmax_output = "1 KiB"\n',
        "count/main.py": "def run(table, params):\n    return {}\n",
    }
    for name, text in texts.items():
        style = {"encoding": "utf-8-sig", "newline": "\r\n"} if windows else {}
        (folder / name).write_text(text, **style)
        if windows:
            os.utime(folder / name, (1, 1))
    return folder / "policy.toml"


def test_paths_are_relative_to_the_file(tmp_path, monkeypatch):
    folder_of_files(tmp_path / "study", windows=False)
    monkeypatch.chdir(tmp_path)
    policy = Policy.load("study/policy.toml")
    monkeypatch.chdir(tmp_path.parent)
    assert policy.table.columns == {"age": "integer"}
    assert find_bundle(policy.operation.program).manifest.name == "count"


def test_key_order_spacing_line_ends_and_file_times_change_no_id(world, tmp_path):
    plain, windows = (
        Policy.load(folder_of_files(tmp_path / str(style), windows=style))
        for style in (False, True)
    )
    assert (
        find_bundle(plain.operation.program).digest == find_bundle(windows.operation.program).digest
    )
    params = {"metrics": ["count"], "min_group": 5}
    hashes = set()
    for policy, fixed in ((plain, params), (windows, dict(reversed(params.items())))):
        changed = policy.replace(operation={"program": "aggregate", "params": fixed})
        number = world.owner().open(changed).offer
        hashes.add(world.ledger.numbered(number).terms.operation)
    assert len(hashes) == 1
