"""Calling a service over HTTP. Its failures come back as our own errors."""

from collections.abc import Iterable
from typing import TypeVar

import httpx
from pydantic_core import from_json

from privacyguard import errors, limits
from privacyguard.errors import PrivacyGuardError, UnavailableError
from privacyguard.protocol.encoding import Model
from privacyguard.wire.connections import connections

M = TypeVar("M", bound=Model)

_KINDS = {
    kind.exit_status: kind
    for kind in (errors.InputError, errors.PolicyError, errors.AttestationError, UnavailableError)
}

# A streamed body is an upload, which waits its turn and then its quality check.
_UPLOAD_TIMEOUT = httpx.Timeout(3600, connect=10)


def of_status(exit_status: int) -> type[PrivacyGuardError]:
    return _KINDS.get(exit_status, PrivacyGuardError)


class Remote:
    def __init__(self, what: str, url: str) -> None:
        self.what, self.url = what, url.rstrip("/")

    def call(self, path: str, answer: type[M], body: bytes | Iterable[bytes] | None = None) -> M:
        method, received = "GET" if body is None else "POST", bytearray()
        client = connections()
        timeout = client.timeout if isinstance(body, bytes | None) else _UPLOAD_TIMEOUT
        try:
            with client.stream(method, self.url + path, content=body, timeout=timeout) as response:
                for piece in response.iter_raw():
                    received += piece
                    if len(received) > limits.MESSAGE_BYTES:
                        raise self._no_answer("its answer is too large")
        except (httpx.HTTPError, httpx.InvalidURL) as error:
            raise self._no_answer(type(error).__name__) from None
        if response.status_code != 200:
            raise self._failure(bytes(received), response.status_code)
        try:
            return answer.decode(bytes(received), "its answer")
        except errors.InputError as error:
            raise self._no_answer(str(error).rstrip(".")) from None

    def _failure(self, body: bytes, status: int) -> PrivacyGuardError:
        try:
            error = from_json(body)["error"]
            kind = of_status(error["exit"])
            return kind(_plain(error["message"], 1500), code=_plain(error["code"], 50))
        except (ValueError, LookupError, TypeError):
            return self._no_answer(f"HTTP {status}")

    def _no_answer(self, cause: str) -> UnavailableError:
        return UnavailableError(
            f"The {self.what} at {self.url} doesn't answer ({cause}). "
            "Check that it runs there, and try again."
        )


def _plain(text: object, length: int) -> str:
    return "".join(c if c.isprintable() else " " for c in str(text)[:length])
