"""Inside the child: loads a bundle, gives it the rows, and packs what it returns."""

import importlib
import importlib.abc
import importlib.util
import json
import sys
from collections.abc import Iterable, Iterator, Mapping
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

import numpy.random
import onnx  # noqa: F401 - imported here, in the warm process, so that no run waits for it
import pyarrow as pa

from privacyguard.protocol import results
from privacyguard.protocol.schema import Schema
from privacyguard.tables.parquet import read_dataset

_PACKAGE = "program"


def work(items: Iterator[bytearray]) -> bytes:
    """The first item is the task, and each further one is a dataset."""
    numpy.random.seed()  # or every child of one warm process would draw the same noise
    task = json.loads(next(items))
    schema = Schema.parse(task["schema"], "The schema")
    tables = (table for data in items for table in read_dataset(pa.py_buffer(data), schema))
    return results.pack(execute(_load(task["files"]), tables, task["params"]))


def execute(program: Any, tables: Iterable[pa.Table], params: dict[str, Any]) -> dict[str, bytes]:
    if hasattr(program, "partial"):
        files = program.combine((program.partial(table, params) for table in tables), params)
    else:
        files = program.run(pa.concat_tables(tables), params)
    return {
        name: value if isinstance(value, bytes) else json.dumps(value, allow_nan=False).encode()
        for name, value in files.items()
    }


def _load(files: Mapping[str, str]) -> ModuleType:
    sys.meta_path.insert(0, _BundleImporter(files))
    return importlib.import_module(f"{_PACKAGE}.main")


class _BundleImporter(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Imports a bundle from memory, as the package `program`."""

    def __init__(self, files: Mapping[str, str]) -> None:
        self._files = {f"{_PACKAGE}/{name}": text for name, text in files.items()}

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        stem = name.replace(".", "/")
        if f"{stem}.py" in self._files:
            return ModuleSpec(name, self, origin=f"{stem}.py")
        if any(file.startswith(f"{stem}/") for file in self._files):
            return ModuleSpec(name, self, origin=f"{stem}/__init__.py", is_package=True)
        return None

    def exec_module(self, module: ModuleType) -> None:
        origin = str(module.__spec__ and module.__spec__.origin)
        exec(compile(self._files.get(origin, ""), origin, "exec"), module.__dict__)
