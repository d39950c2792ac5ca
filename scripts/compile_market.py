"""Compiles the market into the artifact that the package ships."""

import json
from pathlib import Path

from vyper.cli.vyper_compile import compile_files

ROOT = Path(__file__).resolve().parents[1]
ARTIFACT = ROOT / "src" / "privacyguard" / "trusted" / "chain" / "market.json"


def compile_market(contracts: Path = ROOT / "contracts") -> str:
    # Without the metadata trailer, a changed comment changes no byte of the artifact.
    [output] = compile_files(
        [str(contracts / "market.vy")],
        ["abi", "bytecode", "bytecode_runtime"],
        paths=[str(contracts)],
        no_bytecode_metadata=True,
    ).values()
    return json.dumps(output, indent=1, sort_keys=True) + "\n"


if __name__ == "__main__":
    ARTIFACT.write_text(compile_market())
