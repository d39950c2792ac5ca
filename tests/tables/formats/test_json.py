import gzip

import pytest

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
