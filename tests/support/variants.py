"""Copies of the market, compiled from edited source."""

import json
import shutil
import tempfile
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

from privacyguard.trusted.chain import abi
from scripts.compile_market import ROOT, compile_market


def compile_edited(module, *edits):
    """Each edit is a text that occurs once in the module, and what replaces it."""
    with tempfile.TemporaryDirectory() as folder:
        contracts = shutil.copytree(ROOT / "contracts", Path(folder) / "contracts")
        path = contracts / "modules" / f"{module}.vy"
        source = path.read_text()
        for old, new in edits:
            assert source.count(old) == 1, f"{module}.vy doesn't have exactly one {old!r}"
            source = source.replace(old, new)
        path.write_text(source)
        return json.loads(compile_market(contracts))


@contextmanager
def shipped(artifact):
    """Inside, the package deploys and recognises this copy."""
    with patch.object(abi, "artifact", lambda: artifact):
        yield
