"""The HTTP under both services: bounded bodies, errors as JSON, and the listening socket."""

import logging
import socket
import traceback
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

import anyio.to_thread
import uvicorn
from starlette.applications import Starlette
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response
from starlette.routing import BaseRoute, Route

from privacyguard import limits
from privacyguard.errors import InputError, PrivacyGuardError, UnavailableError
from privacyguard.protocol.encoding import Model
from privacyguard.wire.remote import of_status

log = logging.getLogger(__name__)

_STATUS = {1: 409, 2: 400, 3: 403, 4: 403, 5: 503}
_THREADS = 256


def route(path: str, answer: Callable[[bytes], Model], method: str = "POST") -> Route:
    """`answer` takes the whole body, and runs on a thread."""

    async def handle(request: Request) -> Model:
        body = b"".join([piece async for piece in bounded(request, limits.MESSAGE_BYTES)])
        return await anyio.to_thread.run_sync(answer, body)

    return streaming_route(path, handle, method)


def streaming_route(
    path: str, handle: Callable[[Request], Awaitable[Model]], method: str = "POST"
) -> Route:
    async def endpoint(request: Request) -> Response:
        try:
            return Response((await handle(request)).encode(), media_type="application/json")
        except ClientDisconnect:
            failure: PrivacyGuardError = InputError("The message was cut short.")
        except Exception as error:
            failure = reportable(error)
        error_body = {"code": failure.code, "message": str(failure), "exit": failure.exit_status}
        return JSONResponse({"error": error_body}, _STATUS[failure.exit_status])

    return Route(path, endpoint, methods=[method])


async def bounded(request: Request, limit: int) -> AsyncIterator[bytes]:
    size, remedy = 0, "Send less at once."
    limits.check_size("The message", int(request.headers.get("content-length", 0)), limit, remedy)
    async for piece in request.stream():
        size += len(piece)
        limits.check_size("The message", size, limit, remedy)
        yield piece


def reportable(error: Exception) -> PrivacyGuardError:
    """What a caller may be told of a failure. It is a new error, so it refers to no frame."""
    if not isinstance(error, PrivacyGuardError):
        log_fault(error)
        return PrivacyGuardError(
            "The service failed unexpectedly. Tell its operator.", code="internal"
        )
    return of_status(error.exit_status)(str(error), code=error.code)


def log_fault(error: BaseException) -> None:
    """Logs where it happened. The exception's own words could quote data or a key."""
    place = "".join(traceback.format_tb(error.__traceback__))
    log.error("Unexpected %s\n%s", type(error).__name__, place)


def application(routes: list[BaseRoute]) -> Starlette:
    @asynccontextmanager
    async def lifespan(_: Starlette) -> AsyncIterator[None]:
        anyio.to_thread.current_default_thread_limiter().total_tokens = _THREADS
        yield

    return Starlette(routes=routes, lifespan=lifespan)


class Listener:
    """A bound socket. Callers queue on it from now on, and are answered once `serve` runs."""

    def __init__(self, host: str = "127.0.0.1", port: int = 0) -> None:
        # Unless the protocol is named, asyncio leaves Nagle's delay on.
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self._socket = socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            self._socket.bind((host, port))
            self._socket.listen(2048)
        except OSError as error:
            self._socket.close()
            raise UnavailableError(
                f"Can't listen on {host}, port {port}: {error.strerror}. Free that port.",
                code="port-taken",
            ) from None
        self.port: int = self._socket.getsockname()[1]
        self.url = f"http://{f'[{host}]' if ':' in host else host}:{self.port}"
        self._server: uvicorn.Server | None = None
        self._stopped = False

    def serve(self, app: Starlette) -> None:
        """Blocks until `stop`, or on the main thread, until a signal."""
        config = uvicorn.Config(
            app,
            log_config=None,
            log_level="error",
            access_log=False,
            ws="none",
            timeout_keep_alive=75,
            timeout_graceful_shutdown=3,
        )
        self._server = uvicorn.Server(config)
        with self._socket:
            if not self._stopped:
                self._server.run([self._socket])

    def stop(self) -> None:
        self._stopped = True
        if self._server:
            self._server.should_exit = True
