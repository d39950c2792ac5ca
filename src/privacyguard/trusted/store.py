"""Where ciphertexts and programs lie, under their digests. Nothing in a store is trusted."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from pathlib import Path
from typing import IO, Any
from urllib.parse import SplitResult, parse_qsl, urlsplit
from urllib.request import url2pathname

from obstore.exceptions import BaseError, PermissionDeniedError, UnauthenticatedError
from obstore.store import LocalStore, S3Store

from privacyguard.trusted import limits
from privacyguard.trusted.errors import InputError, PrivacyGuardError, UnavailableError
from privacyguard.trusted.protocol.chain_settings import origin

_CREDENTIALS = (
    ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"),
    ("AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_ROLE_ARN"),
    ("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",),
)
_RETRIES = 3


def dataset_name(dataset: bytes) -> str:
    return f"datasets/{dataset.hex()}"


def program_name(program: bytes) -> str:
    return f"programs/{program.hex()}"


class Store:
    def __init__(self, url: str) -> None:
        self.url = url
        self._folder: Path | None = None
        self._bucket: S3Store | None = None
        try:
            parts = urlsplit(url)
            if parts.scheme == "s3":
                self._bucket = _bucket(parts)
            else:
                self._folder = _folder(parts)
        except (ValueError, BaseError) as error:
            # The URL is not quoted, since a mistaken one may hold a secret.
            raise InputError(
                f"A store's URL is not valid: {str(error).splitlines()[0]}. Write it as "
                "file:///path, or as s3://bucket/prefix?endpoint=URL&region=NAME."
            ) from None

    def put(self, name: str, content: bytes | IO[bytes]) -> None:
        """All or nothing, and durable when it returns."""
        with self._objects(name, writing=True) as objects:
            objects.put(name, content, chunk_size=8 * limits.MIB, max_concurrency=4)
            if folder := self._folder:
                for path in (folder / name, (folder / name).parent, folder):
                    descriptor = os.open(path, os.O_RDONLY)
                    try:
                        os.fsync(descriptor)
                    finally:
                        os.close(descriptor)

    def read(self, name: str, size: int, *, exact: bool = False) -> Iterator[bytes]:
        """`size` is the most that it may have, or with `exact`, what it must have."""
        with self._objects(name) as objects:
            found = objects.get(name)
            has = found.meta["size"]
            if has > size or (exact and has < size):
                fate = "swapped" if has > size else "truncated"
                raise PrivacyGuardError(
                    f"The object {name} in the store {self.url} was {fate}: it has {has:,} bytes, "
                    f"and should have {'' if exact else 'at most '}{size:,}. Ask the keeper's "
                    "operator to restore it.",
                    code=f"{fate}-object",
                )
            for piece in found.stream(min_chunk_size=limits.MIB):
                yield bytes(piece)

    def check(self, name: str) -> None:
        with self._objects(name) as objects:
            objects.head(name)

    def check_writable(self) -> None:
        self.put(name := f"probes/{os.urandom(8).hex()}", b"")
        self.delete(name)

    def delete(self, name: str) -> None:
        with self._objects(name, writing=True) as objects, suppress(FileNotFoundError):
            objects.delete(name)

    @contextmanager
    def _objects(self, name: str, *, writing: bool = False) -> Iterator[LocalStore | S3Store]:
        # The library's own words are left out, since they can quote a signed request.
        try:
            yield self._bucket or LocalStore(self._folder)
        except FileNotFoundError:
            if writing:
                raise self._unreachable("it doesn't exist") from None
            raise PrivacyGuardError(
                f"The object {name} is missing from the store {self.url}. "
                "Ask the keeper's operator to restore it.",
                code="missing-object",
            ) from None
        except (PermissionDeniedError, UnauthenticatedError, PermissionError):
            raise self._unreachable("it refuses this service's credentials") from None
        except (BaseError, OSError) as error:
            raise self._unreachable(type(error).__name__) from None

    def _unreachable(self, cause: str) -> UnavailableError:
        return UnavailableError(
            f"The store {self.url} can't be reached ({cause}). "
            "Ask its operator to check it, and try again.",
            code="store-unreachable",
        )


def _folder(parts: SplitResult) -> Path:
    if (parts.scheme, parts.path[:1]) != ("file", "/") or parts.netloc not in ("", "localhost"):
        raise ValueError("it names no folder and no bucket")
    return Path(url2pathname(parts.path))


def _bucket(parts: SplitResult) -> S3Store:
    options: dict[str, Any] = dict(parse_qsl(parts.query, keep_blank_values=True))
    if not re.fullmatch(r"[\w.-]+", parts.netloc) or options.keys() - {"endpoint", "region"}:
        raise ValueError("it is public, so it holds no credentials and no other option")
    if "endpoint" in options and origin(options["endpoint"]) != options["endpoint"].rstrip("/"):
        raise ValueError("`endpoint` is a scheme, a host and a port")
    endpoint = options.get("endpoint") or os.environ.get("AWS_ENDPOINT_URL", "")
    if "endpoint" in options:
        options["aws_endpoint_url_s3"] = endpoint  # or that variable would win over the URL
    # Without a whole set of credentials, the library would ask the cloud's metadata address.
    if not any(all(map(os.environ.get, names)) for names in _CREDENTIALS):
        options["skip_signature"] = True
    return S3Store(
        parts.netloc,
        prefix=parts.path.strip("/") or None,
        client_options={
            "allow_http": endpoint.startswith("http://"),
            "timeout": timedelta(hours=1),  # for a whole object, read at a program's pace
            "read_timeout": timedelta(seconds=60),
        },
        retry_config={"max_retries": _RETRIES, "retry_timeout": timedelta(minutes=3)},
        **options,
    )
