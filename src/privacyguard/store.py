"""Where ciphertexts and programs lie, under their digests. Nothing in a store is trusted."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO
from urllib.parse import urlsplit
from urllib.request import url2pathname

from obstore.exceptions import BaseError
from obstore.store import LocalStore

from privacyguard import limits
from privacyguard.errors import InputError, PrivacyGuardError, UnavailableError


def dataset_name(dataset: bytes) -> str:
    return f"datasets/{dataset.hex()}"


def program_name(program: bytes) -> str:
    return f"programs/{program.hex()}"


class Store:
    def __init__(self, url: str) -> None:
        parts = urlsplit(url)
        local = parts.netloc in ("", "localhost") and parts.path.startswith("/")
        if parts.scheme != "file" or not local:
            raise InputError(f"The store {url} is not a folder. Write it as file:///path.")
        self.url = url
        self._folder = Path(url2pathname(parts.path))

    def put(self, name: str, content: bytes | IO[bytes]) -> None:
        """All or nothing, and on disk when it returns."""
        with self._objects(name) as objects:
            objects.put(name, content, max_concurrency=2)
            for path in (self._folder / name, (self._folder / name).parent, self._folder):
                descriptor = os.open(path, os.O_RDONLY)
                try:
                    os.fsync(descriptor)
                finally:
                    os.close(descriptor)

    def read(self, name: str, limit: int) -> Iterator[bytes]:
        with self._objects(name) as objects:
            found = objects.get(name)
            size = found.meta["size"]
            limits.check_size(f"The stored object {name}", size, limit, "It was swapped.")
            for piece in found.stream(min_chunk_size=limits.MIB):
                yield bytes(piece)

    def check(self, name: str) -> None:
        with self._objects(name) as objects:
            objects.head(name)

    def delete(self, name: str) -> None:
        with self._objects(name) as objects, suppress(FileNotFoundError):
            objects.delete(name)

    @contextmanager
    def _objects(self, name: str) -> Iterator[LocalStore]:
        try:
            yield LocalStore(self._folder)
        except FileNotFoundError:
            raise PrivacyGuardError(
                f"The object {name} is missing from the store {self.url}. "
                "Ask the keeper's operator to restore it.",
                code="missing-object",
            ) from None
        except (BaseError, OSError) as error:
            raise UnavailableError(
                f"The store {self.url} can't be reached ({type(error).__name__}). "
                "Ask its operator to check it, and try again.",
                code="store-unreachable",
            ) from None
