import sqlite3
from contextlib import closing

import pytest

from privacyguard.keeper.vault import Vault
from tests.support.steps import refused

KEY = bytes(32)


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "state" / "keeper.sqlite"
    with closing(Vault(path, KEY)) as vault:
        vault.put("custody", b"name", b"secret")
    return path


def edit(path, statement):
    with closing(sqlite3.connect(path, isolation_level=None)) as database:
        database.execute(statement)


def test_records_come_back_and_only_their_user_can_read_the_file(path):
    with closing(Vault(path, KEY)) as vault:
        assert list(vault.load("custody")) == [(b"name", b"secret")]
    assert path.stat().st_mode & 0o077 == 0


def test_another_key_unseals_nothing(path):
    with closing(Vault(path, b"1" * 32)) as vault, refused("sealed-state"):
        list(vault.load("custody"))


@pytest.mark.parametrize(("change", "kind"), [("name = x'00'", "custody"), ("kind = 'x'", "x")])
def test_a_record_cannot_be_moved(path, change, kind):
    edit(path, f"update records set {change}")
    with closing(Vault(path, KEY)) as vault, refused("sealed-state"):
        list(vault.load(kind))


def test_a_newer_format_is_left_alone(path):
    edit(path, "pragma user_version = 2")
    with refused("newer-format"):
        Vault(path, KEY)
