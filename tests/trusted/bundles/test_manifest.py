import numpy as np
import pytest

from privacyguard.client.programs.catalogue import builtins
from privacyguard.trusted.bundles.manifest import Manifest
from privacyguard.trusted.errors import InputError, PolicyError
from privacyguard.trusted.protocol.encoding import canonical

COLUMNS = {"age": "integer", "sex": "string", "born": "date", "a:b, c": "number"}
MLP, AGGREGATE = builtins()["train-mlp"].manifest, builtins()["aggregate"].manifest


def declaring(max_output="1 KiB", **params):
    return Manifest.parse({"name": "p", "max_output": max_output, "params": params}, "program.toml")


def test_max_output_is_read_as_bytes_and_survives_encoding():
    manifest = declaring("64 KiB", x={"type": "boolean", "default": False})
    assert manifest.max_output == 65536
    assert Manifest.decode(manifest.encode(), "It") == manifest


@pytest.mark.parametrize(
    ("size", "message"), [("33 MiB", "limit is 32 MiB"), ("big", "64 KiB"), ("0 B", "64 KiB")]
)
def test_a_bad_max_output_is_refused(size, message):
    with pytest.raises(InputError, match=message):
        declaring(size)


@pytest.mark.parametrize(
    ("declared", "message"),
    [
        ({"type": "integer", "default": "many"}, "whole number"),
        ({"type": "integer", "default": 0, "minimum": 1}, "at least 1"),
        ({"type": "integer", "minimum": 2, "maximum": 1}, "above"),
        ({"type": "integer", "choices": ["1"]}, "choices"),
        ({"type": "integer", "column": ["string"]}, "only a string"),
        ({"type": "string", "minimum": 1}, "only numbers"),
        ({"type": "string", "max_items": 1}, "only a list"),
        ({"type": "string", "defualt": "x"}, "Did you mean `default`"),
    ],
)
def test_an_incoherent_declaration_is_refused(declared, message):
    with pytest.raises(InputError, match=message):
        declaring(x=declared)


@pytest.mark.parametrize(
    ("declared", "given", "encoded"),
    [
        ({"type": "string"}, "1,2", b'"1,2"'),
        ({"type": "integer"}, "-12", b"-12"),
        ({"type": "integer"}, np.int64(3), b"3"),
        ({"type": "number"}, 1, b"1.0"),
        ({"type": "number"}, "-0", b"0.0"),
        ({"type": "boolean"}, "False", b"false"),
        ({"type": "list"}, "a, b", b'["a","b"]'),
        ({"type": "list"}, "", b"[]"),
        ({"type": "list", "items": "integer"}, "8,8", b"[8,8]"),
        ({"type": "list", "items": "integer"}, 8, b"[8]"),
    ],
)
def test_a_value_is_read_by_its_declared_type(declared, given, encoded):
    assert canonical(declaring(x=declared).resolve({}, {"x": given}, {})["x"]) == encoded


def test_resolving_twice_changes_nothing():
    fixed = {"group_by": "sex"}
    resolved = AGGREGATE.resolve(fixed, {"metrics": ["count", "mean:a:b, c"]}, COLUMNS)
    assert resolved == {"group_by": ["sex"], "metrics": ["count", "mean:a:b, c"], "min_group": 10}
    assert canonical(AGGREGATE.resolve(fixed, resolved, COLUMNS)) == canonical(resolved)


@pytest.mark.parametrize(
    ("manifest", "chosen", "message"),
    [
        (MLP, {}, "needs the parameter `target`"),
        (MLP, {"target": "sx"}, "Did you mean `sex`"),
        (MLP, {"target": "born"}, "has type date"),
        (MLP, {"target": "\ud800"}, "Give text"),
        (MLP, {"epoch": 5}, "Did you mean `epochs`"),
        (MLP, {"epochs": "1.5"}, "whole number"),
        (MLP, {"epochs": True}, "whole number"),
        (MLP, {"epochs": None}, "whole number"),
        (MLP, {"seed": 10**5000}, "64 bits"),
        (MLP, {"epochs": 0}, "at least 1"),
        (MLP, {"holdout": "nan"}, "finite"),
        (MLP, {"hidden": "8,1000"}, "at most 128"),
        (MLP, {"hidden": [8] * 5}, "at most 4"),
        (MLP, {"encoding": "hot"}, "onehot, ordinal"),
        (AGGREGATE, {"group_by": "sex,sex"}, "repeats"),
        (AGGREGATE, {"metrics": "mean:sex"}, "has type string"),
        (AGGREGATE, {"metrics": "mean:COL"}, "no column"),
        (AGGREGATE, {"metrics": "max:age"}, "not a choice"),
        (AGGREGATE, {"metrics": "mean"}, "not a choice"),
    ],
)
def test_a_bad_parameter_fails_on_the_public_schema_alone(manifest, chosen, message):
    with pytest.raises(InputError, match=message):
        manifest.resolve({}, chosen, COLUMNS)


def test_the_owner_fixes_her_own_parameters_even_by_silence():
    assert MLP.check_fixed({"epochs": "5"}, COLUMNS) == {
        "epochs": 5,
        "max_overfit": 0.1,
        "min_group": 10,
    }


def test_an_owner_only_parameter_without_a_default_must_be_fixed():
    with pytest.raises(InputError, match="policy's `params`"):
        declaring(query={"type": "string", "owner_only": True}).check_fixed({}, COLUMNS)


@pytest.mark.parametrize("chosen", [{"target": "age"}, {"min_group": 1}])
def test_a_consumer_cannot_change_what_is_the_owners(chosen):
    with pytest.raises(PolicyError) as refusal:
        MLP.resolve({"target": "sex"}, chosen, COLUMNS)
    assert refusal.value.code == "fixed-parameter"
