"""Pins the file of each package that the image installs: for Python 3.11 on x86-64 Debian 12."""

import json
import subprocess
import sys
from pathlib import Path

from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]
PLATFORMS = ["manylinux2014_x86_64", *(f"manylinux_2_{n}_x86_64" for n in range(36, 4, -1))]

if __name__ == "__main__":
    command = [sys.executable, "-m", "pip", "install", "--quiet", "--dry-run", "--report", "-"]
    command += ["--ignore-installed", "--only-binary=:all:", "--python-version=3.11", "--target=."]
    command += [f"--platform={platform}" for platform in PLATFORMS]
    command += ["-c", "requirements.lock", "-r", "deploy/libraries.txt"]
    lines = sorted(
        f"{canonicalize_name(each['metadata']['name'])}=={each['metadata']['version']} "
        f"--hash=sha256:{each['download_info']['archive_info']['hashes']['sha256']}\n"
        for each in json.loads(subprocess.check_output(command, cwd=ROOT))["install"]
    )
    (ROOT / "deploy/libraries.lock").write_text("".join(lines))
