"""What some tests need from outside the project. Missing, it is a skip, or in CI a failure."""

import os
import shutil

import pytest

from harness import ROOT
from harness import anvil as anvils


def _missing(reason):
    if os.environ.get("CI") == "true":
        pytest.fail(reason)
    pytest.skip(reason)


def shared(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        _missing(f"needs the public test data at ../shared/data/{name}")
    return path


def anvil(*options):
    """A context manager, which yields its URL."""
    if not anvils.find():
        _missing(anvils.MISSING)
    return anvils.anvil(*options)


def program(name):
    """On PATH, or where `make anvil` or `make minio` puts it."""
    fetched = (
        anvils.find() if name == "anvil" else shutil.which(name, path=ROOT / f".tools/{name}/bin")
    )
    if not (found := fetched or shutil.which(name)):
        _missing(f"needs {name} on PATH. For anvil and minio, run `make {name}`")
    return found


def chromium():
    return program("chromium")


def sandbox(children, tier=None):
    if not children.sandboxed or tier not in (None, children.tier):
        _missing("needs Linux with Landlock and libseccomp")
