"""An anvil of the test's own, on loopback."""

import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

from tests.support import needs


@contextmanager
def anvil(*options):
    """Yields its URL."""
    arguments = [needs.anvil(), "--host", "127.0.0.1", "--port", "0", "--hardfork", "prague"]
    with (
        tempfile.NamedTemporaryFile() as log,
        subprocess.Popen([*arguments, *options], stdout=log) as process,
    ):
        try:
            while "\n" not in (rest := Path(log.name).read_text().partition("Listening on ")[2]):
                assert process.poll() is None, "anvil didn't start"
                time.sleep(0.02)
            yield f"http://{rest.split()[0]}"
        finally:
            process.kill()
