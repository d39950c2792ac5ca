import io
import json
from dataclasses import dataclass

import pyarrow.csv
import pytest

from harness.world import rows
from privacyguard.cli.main import execute

POLICY = """
name = {name}
price = "0.01 ETH"
consumers = {consumers}
expires = 2099-12-31
{more}
[operation]
program = "aggregate"
"""


@dataclass
class Ran:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def cli(world, monkeypatch, capsys, tmp_path):
    """Runs a command in this process, in the shared world's home."""
    monkeypatch.setenv("PRIVACYGUARD_HOME", str(world.home.path))
    monkeypatch.setenv("PRIVACYGUARD_DEBUG", "1")
    monkeypatch.setattr("logging.root.handlers", [])
    monkeypatch.chdir(tmp_path)

    def run(*arguments, typed="", status=0):
        monkeypatch.setattr("sys.stdin", io.StringIO(typed))
        capsys.readouterr()
        ran = Ran(execute([str(argument) for argument in arguments]), *capsys.readouterr())
        assert ran.status == status, ran
        return ran

    return run


@pytest.fixture
def files(tmp_path):
    """Writes rows.csv and policy.toml."""

    def write(*consumers, name="Study", more=""):
        pyarrow.csv.write_csv(rows(40), tmp_path / "rows.csv")
        listed = json.dumps([consumer.name for consumer in consumers] or "anyone")
        text = POLICY.format(name=json.dumps(name), consumers=listed, more=more)
        (tmp_path / "policy.toml").write_text(text)

    return write
