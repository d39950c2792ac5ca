"""The built-in programs, as bundles. Their source is read here, and never imported."""

import ast
import functools
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import MappingProxyType

from privacyguard.trusted.bundles.bundle import MAIN, MANIFEST, Bundle

_FOLDER = Path(__file__).parents[2] / "builtin"


@functools.cache
def builtins() -> Mapping[str, Bundle]:
    """Each built-in program, by the name that it declares."""
    bundles = [_bundle(manifest) for manifest in sorted(_FOLDER.glob("*.toml"))]
    return MappingProxyType({bundle.manifest.name: bundle for bundle in bundles})


def _bundle(manifest: Path) -> Bundle:
    files = {
        MANIFEST: manifest.read_text("utf-8"),
        MAIN: manifest.with_suffix(".py").read_text("utf-8"),
    }
    unread = [MAIN]
    while unread:
        for name in _siblings(files[unread.pop()]):
            if name not in files:
                files[name] = (_FOLDER / name).read_text("utf-8")
                unread.append(name)
    return Bundle(files=files)


def _siblings(source: str) -> Iterator[str]:
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom) and node.level:
            modules = [node.module] if node.module else [alias.name for alias in node.names]
            yield from (f"{module}.py" for module in modules)
