import gzip
import random

import pytest

from privacyguard.tables.formats import json, text_file
from privacyguard.tables.reader import open_table
from privacyguard.trusted.errors import InputError
from tests.tables.reading import read, schema


@pytest.mark.parametrize(
    "content",
    [
        '{"a": 1}\r\n\r\n{"b": "x", "a": 2}',
        gzip.compress('{"a": 1}\n{"a": 2, "b": "x"}\n'.encode("utf-16"), mtime=0),
        '[{"a": 1, "b": null}, {"a": 2, "b": "x"}]',
        '{\n"a": 1\n}\n{\n"a": 2, "b": "x"\n}\n',
        '{"count": 2, "data": [{"a": 1}, {"a": 2, "b": "x"}]}',
        '{"a": [1, 2], "b": [null, "x"]}',
        '{"a": {"0": 1, "1": 2}, "b": {"0": null, "1": "x"}}',
    ],
)
def test_the_usual_shapes_give_one_table(file, content):
    assert read(file(content))[0] == {"a": [1, 2], "b": [None, "x"]}


def test_nested_keys_are_columns_and_lists_stay_behind(file):
    text = '{"id": 12345678901234567890, "at": {"x": 1.125}, "tags": []}\n{"id": 1, "at": null}\n'
    reading = open_table(file(text))
    assert reading.table().to_pydict() == {
        "id": ["12345678901234567890", "1"],
        "at.x": [1.125, None],
    }
    assert reading.dropped_columns == ("tags",)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('{"a": 1}\n\n{"a": "x"}\n', "line 3, column `a`: 'x'"),
        ('[{"a": 1}, {"a": 1.5}]', "record 2, column `a`: '1.5'"),
        ('{"a": 1}\n{"a": 2', "line 2 is not valid JSON"),
        ('[{"a": 1},\n{"a": 2}', "line 2 is not valid JSON"),
        ('{"a": 1}\n{"a": 2, "a": 3}', "line 2 has the key 'a' twice"),
        ('{"a": 1}\n[2]', "line 2 is not a JSON object"),
        ('{"a": [1]}\n{"a": 1}', "`a` holds lists"),
        ('{"a": "\\ud800"}', "no character"),
        ('{"x": {"a": 1}, "y": {"a": 2}}', "which part"),
        ("[]", "empty"),
        pytest.param('{"b":1,"a":' * 65 + "1" + "}" * 65, "65 levels.*limit is 64", id="deep"),
        pytest.param("{}\n" + "[" * 100_000, "line 2 .*limit is 64", id="deeper"),
    ],
)
def test_bad_json_is_refused_with_the_place(file, content, cause):
    with pytest.raises(InputError, match=cause):
        read(file(content), schema(a="integer"))


def test_a_short_lists_items_are_columns_and_a_long_list_stays_behind(file):
    text = '{"a": [{"x": 1}], "b": [1]}\n{"a": [{"x": 2}, {"x": 3}], "b": %s}\n' % ([0] * 9)
    reading = open_table(file(text))
    assert reading.table().to_pydict() == {"a.0.x": [1, 2], "a.1.x": [None, 3]}
    assert reading.dropped_columns == ("b",)


@pytest.mark.parametrize("seed", range(150))
def test_the_quick_way_gives_what_the_slow_way_gives(file, monkeypatch, seed):
    chance = random.Random(seed)
    kinds = [
        *(
            ["1", "-7", "0"],
            ["1.5", "2", "1e3"],
            ["1.0", "2.0"],
            ["true", "false"],
            ["1.10", "1.1"],
        ),
        *(['"x"', '" NA"', '""'], ['"2024-03-14"', '"2024-03-15T09:30"'], ['"007"', '"1.50"']),
        *(['{"p": 1}', '{"q": {"r": "x"}}', "{}"], ["[]", "[1]", "[2, 3]"], ['[{"p": [true]}]']),
    ]
    odd = ["NaN", "1" * 17, '"1"', "[[1]]", '"\\ud800"', '1, "a": 2', "1} {", "1,\n"]
    own = {
        key: [*chance.choice(kinds), "null"]
        for key in ("a", "b", "c", "a.p")[: chance.randint(1, 4)]
    }

    def record():
        keys = [key for key in own if chance.random() < 0.8]
        values = (chance.choice(odd if chance.random() < 0.01 else own[key]) for key in keys)
        return "{" + ", ".join(f'"{k}": {v}' for k, v in zip(keys, values, strict=True)) + "}"

    def outcome():
        try:
            table = open_table(path, given).table()
        except InputError as error:
            return error.code
        return table.to_pydict()

    path = file("".join(record() + chance.choice(["\n", "\n", "\r\n\n"]) for _ in range(12)))
    given = chance.choice([None, None, schema(a=chance.choice(["string", "number", "integer"]))])
    monkeypatch.setattr(text_file, "_CHUNK_BYTES", chance.choice([64, 4096]))
    quick = outcome()
    monkeypatch.setattr(json, "open_uniform", lambda *_: None)
    assert quick == outcome()
