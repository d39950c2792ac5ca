"""What some tests need from outside the project. Missing, it is a skip, or in CI a failure."""

import os
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]


def _missing(reason):
    if os.environ.get("CI") == "true":
        pytest.fail(reason)
    pytest.skip(reason)


def shared(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        _missing(f"needs the public test data at ../shared/data/{name}")
    return path


def anvil():
    found = shutil.which("anvil") or next(
        ROOT.glob(".tools/node_modules/*/anvil-*/bin/anvil"), None
    )
    if not found:
        _missing("needs anvil: put it on PATH, or run `make anvil`")
    return str(found)


def chromium():
    if not (found := shutil.which("chromium")):
        _missing("needs Chromium on PATH")
    return found


def sandbox(children):
    if not children.sandboxed:
        _missing("needs Linux with Landlock and libseccomp")
