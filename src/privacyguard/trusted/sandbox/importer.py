"""Imports a bundle from memory, as the package `program`."""

import importlib
import importlib.abc
import linecache
import sys
from collections.abc import Mapping
from importlib.machinery import ModuleSpec
from types import ModuleType

_PACKAGE = "program"


def load(files: Mapping[str, str]) -> ModuleType:
    """Its files import each other relatively, or by a plain name that no library has."""
    sys.meta_path.insert(0, _Importer(files, f"{_PACKAGE}/"))
    sys.meta_path.append(_Importer(files, ""))
    return importlib.import_module(f"{_PACKAGE}.main")


class _Importer(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def __init__(self, files: Mapping[str, str], prefix: str) -> None:
        self._files = {prefix + name: text for name, text in files.items()}

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        stem = name.replace(".", "/")
        if f"{stem}.py" in self._files:
            return ModuleSpec(name, self, origin=f"{stem}.py")
        if any(file.startswith(f"{stem}/") for file in self._files):
            return ModuleSpec(name, self, origin=f"{stem}/__init__.py", is_package=True)
        return None

    def exec_module(self, module: ModuleType) -> None:
        origin = str(module.__spec__ and module.__spec__.origin)
        source = self._files.get(origin, "")
        linecache.cache[origin] = (len(source), None, source.splitlines(True), origin)
        exec(compile(source, origin, "exec"), module.__dict__)
