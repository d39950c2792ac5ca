import pytest

from privacyguard.attestation.simulated import SimulatedPlatform


@pytest.fixture(scope="session")
def machine(tmp_path_factory):
    folder = tmp_path_factory.mktemp("machine")
    SimulatedPlatform.create(folder)
    return folder


@pytest.fixture(scope="session")
def other_machine(tmp_path_factory):
    folder = tmp_path_factory.mktemp("other-machine")
    SimulatedPlatform.create(folder)
    return folder
