import pytest

from tests.support.world import World


@pytest.fixture(autouse=True)
def _own_home(tmp_path, monkeypatch):
    """No test may touch the home of whoever runs it."""
    monkeypatch.setenv("PRIVACYGUARD_HOME", str(tmp_path / "default-home"))
    monkeypatch.delenv("PRIVACYGUARD_PASSPHRASE", raising=False)


@pytest.fixture(scope="session")
def world(tmp_path_factory):
    """Shared, so a test makes its own accounts and offers, and changes nothing of the rest."""
    with World(tmp_path_factory.mktemp("world")) as world:
        yield world
