"""Writes the image's wheel, which holds only `trusted/`, into a folder. The same source gives the
same bytes: nothing is compressed, and no time, owner or order comes from the machine."""

import base64
import hashlib
import sys
import tomllib
import zipfile
from pathlib import Path

PROJECT = Path(__file__).resolve().parents[1]


def build(folder: Path) -> Path:
    version = tomllib.loads((PROJECT / "pyproject.toml").read_text())["project"]["version"]
    name, source = f"privacyguard_trusted-{version}", PROJECT / "src"
    files = {
        path.relative_to(source).as_posix(): path.read_bytes()
        for path in sorted((source / "privacyguard/trusted").rglob("*"))
        if path.suffix in (".py", ".json")
    }
    info = {
        "METADATA": f"Metadata-Version: 2.1\nName: privacyguard-trusted\nVersion: {version}\n",
        "WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
    }
    files |= {f"{name}.dist-info/{file}": text.encode() for file, text in info.items()}
    record = f"{name}.dist-info/RECORD"
    lines = [f"{file},sha256={_hash(data)},{len(data)}\n" for file, data in files.items()]
    files[record] = "".join([*lines, f"{record},,\n"]).encode()
    with zipfile.ZipFile(target := folder / f"{name}-py3-none-any.whl", "w") as wheel:
        for file, data in files.items():
            entry = zipfile.ZipInfo(file)
            entry.create_system, entry.external_attr = 3, 0o100644 << 16
            wheel.writestr(entry, data)
    return target


def _hash(data: bytes) -> str:
    return base64.urlsafe_b64encode(hashlib.sha256(data).digest()).decode().rstrip("=")


if __name__ == "__main__":
    print(build(Path(sys.argv[1])))
