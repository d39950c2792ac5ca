"""Where ciphertexts and programs lie, under their digests. Nothing in a store is trusted."""

import os
import re
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import timedelta
from itertools import chain
from operator import methodcaller
from pathlib import Path
from typing import IO, Any, TypeVar
from urllib.parse import SplitResult, parse_qsl, urlsplit
from urllib.request import url2pathname

from obstore.exceptions import BaseError, PermissionDeniedError, UnauthenticatedError
from obstore.store import LocalStore, S3Store

from privacyguard.trusted import limits
from privacyguard.trusted.errors import InputError, PrivacyGuardError, UnavailableError
from privacyguard.trusted.files import sync
from privacyguard.trusted.protocol.chain_settings import origin

T = TypeVar("T")

_CREDENTIALS = (
    ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"),
    ("AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_ROLE_ARN"),
    ("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",),
    ("AWS_CONTAINER_CREDENTIALS_FULL_URI", "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"),
)
_NOT_READ = ("AWS_PROFILE", "AWS_SHARED_CREDENTIALS_FILE", "AWS_SESSION_TOKEN")
_PAUSES = (0.2, 0.5, 1, 2, 4, *[8] * 6)  # seconds between tries, while a store is busy
_BUSY = r"\b50[0234] [A-Z]|SlowDown"
# What the library's words mean. They are not passed on, since they can quote a signed request.
_CAUSES = {
    "NoSuchBucket": "there is no such bucket",
    "AuthorizationHeaderMalformed|InvalidRegion|[Rr]edirect": "the bucket is in another region",
    "(?i)certificate|UnknownIssuer": "its TLS certificate doesn't verify",
    "InvalidAccessKeyId": "it doesn't know the access key in this service's credentials",
    "SignatureDoesNotMatch": "the secret key in this service's credentials is wrong",
    "ExpiredToken|InvalidToken": "this service's credentials have expired",
    "RequestTimeTooSkewed": "this machine's clock is wrong",
    r"(?i)StorageFull|Quota ?Exceeded|\b507 |No space left": "it is full",
    _BUSY: "it stays busy",
}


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

        def write(objects: LocalStore | S3Store) -> None:
            if not isinstance(content, bytes):
                content.seek(0)
            objects.put(name, content, chunk_size=8 * limits.MIB, max_concurrency=4)
            if folder := self._folder:
                for path in (folder / name, (folder / name).parent, folder):
                    sync(path)

        self._tried(name, write, writing=True)

    def read(self, name: str, size: int, *, exact: bool = False) -> Iterator[bytes]:
        """`size` is the most that it may have, or with `exact`, what it must have."""
        done = drops = 0
        while True:
            options: Any = {"range": {"offset": done}} if done else {}
            found = self._tried(name, methodcaller("get", name, options=options))
            has = found.meta["size"]
            if has > size or (exact and has < size):
                fate = "swapped" if has > size else "truncated"
                raise PrivacyGuardError(
                    f"The object {name} in the store {self.url} was {fate}: it has {has:,} bytes, "
                    f"and should have {'' if exact else 'at most '}{size:,}. Ask the keeper's "
                    "operator to restore it.",
                    code=f"{fate}-object",
                )
            try:
                for piece in found.stream(min_chunk_size=limits.MIB):
                    done, drops = done + len(piece), 0
                    yield bytes(piece)
                return
            except (BaseError, OSError):  # A long download drops, and goes on where it was.
                if drops == 5:
                    raise self._unreachable("its downloads keep breaking off") from None
                time.sleep(_PAUSES[drops])
                drops += 1

    def check(self, name: str) -> None:
        # An answer to HEAD has no body, to say what is wrong.
        self._tried(name, methodcaller("get", name))

    def check_writable(self) -> None:
        self.put(name := f"probes/{os.urandom(8).hex()}", b"")
        self.delete(name)

    def delete(self, name: str) -> None:
        def remove(objects: LocalStore | S3Store) -> None:
            with suppress(FileNotFoundError):
                objects.delete(name)

        self._tried(name, remove, writing=True)

    def _tried(
        self, name: str, work: Callable[[LocalStore | S3Store], T], *, writing: bool = False
    ) -> T:
        for pause in (*_PAUSES, None):
            try:
                return work(self._bucket or LocalStore(self._folder))
            except (BaseError, OSError) as error:
                if pause is None or not re.search(_BUSY, str(error)):
                    raise self._failure(name, error, writing=writing) from None
                time.sleep(pause)
        raise AssertionError

    def _failure(self, name: str, error: Exception, *, writing: bool) -> PrivacyGuardError:
        words = str(error).replace(name, "")
        for sign, cause in _CAUSES.items():
            if re.search(sign, words):
                return self._unreachable(cause)
        if isinstance(error, FileNotFoundError) and not writing:
            return PrivacyGuardError(
                f"The object {name} is missing from the store {self.url}. "
                "Ask the keeper's operator to restore it.",
                code="missing-object",
            )
        if isinstance(error, PermissionDeniedError | UnauthenticatedError | PermissionError):
            return self._unreachable("it refuses this service's credentials")
        gone = isinstance(error, FileNotFoundError)
        return self._unreachable("it doesn't exist" if gone else type(error).__name__)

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
        for name in filter(os.environ.get, [*chain(*_CREDENTIALS), *_NOT_READ]):
            raise InputError(
                f"{name} is set, but is no whole set of credentials that a store is opened with. "
                f"Set one of: {'; '.join(' and '.join(names) for names in _CREDENTIALS)}."
            )
        options["skip_signature"] = True
    return S3Store(
        parts.netloc,
        prefix=parts.path.strip("/") or None,
        client_options={
            "allow_http": endpoint.startswith("http://"),
            "timeout": timedelta(hours=1),  # for a whole object, read at a program's pace
            "read_timeout": timedelta(seconds=60),
        },
        retry_config={"max_retries": 2, "retry_timeout": timedelta(minutes=3)},
        disable_bulk_delete=True,  # which not every compatible service has
        **options,
    )
