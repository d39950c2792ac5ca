"""Lets in only the browser that was given the first URL, and only from the console's own pages."""

import hmac
import secrets
from urllib.parse import urlsplit

from starlette.datastructures import MutableHeaders
from starlette.requests import Request
from starlette.responses import PlainTextResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

_HEADERS = {
    "content-security-policy": "default-src 'none'; style-src 'self'; img-src 'self'; "
    "form-action 'self'; frame-ancestors 'none'; base-uri 'none'",
    "x-content-type-options": "nosniff",
    "referrer-policy": "same-origin",  # with none, a browser would send a form's Origin as null
    "cross-origin-resource-policy": "same-origin",
    "cache-control": "no-store",
}


class Guard:
    def __init__(self, app: ASGIApp, origin: str) -> None:
        self._app, self._origin = app, origin
        self._token, self._once = secrets.token_urlsafe(32), ""
        self.url = f"{origin}/?token={self._token}"
        self._host = urlsplit(origin).netloc
        # Browsers share cookies among ports, so each console's has its own name.
        self._cookie = f"privacyguard-{urlsplit(origin).port}"

    def url_for_once(self) -> str:
        """For a browser's command line, which other users of the machine can read."""
        self._once = secrets.token_urlsafe(32)
        return f"{self._origin}/?token={self._once}"

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def guarded(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        own = self._answer(Request(scope)) if scope["type"] == "http" else None
        await (own or self._app)(scope, receive, guarded)

    def _answer(self, request: Request) -> Response | None:
        if request.headers.get("host") != self._host:
            return _refusal(f"The console answers only as {self._origin}.")
        origin = request.headers.get("origin", self._origin if request.method == "GET" else None)
        site = request.headers.get("sec-fetch-site", "none")
        if origin != self._origin or site not in ("none", "same-origin"):
            return _refusal("The console takes no request from another site.")
        given = request.query_params.get("token")
        if _same(given, self._token) or _same(given, self._once):
            self._once = ""
            welcome = RedirectResponse("/", 303)
            welcome.set_cookie(self._cookie, self._token, httponly=True, samesite="strict")
            return welcome
        if not _same(request.cookies.get(self._cookie), self._token):
            return _refusal("Open the link that `privacyguard console` printed. It has a token.")
        return None


def _same(given: str | None, token: str) -> bool:
    return bool(token) and hmac.compare_digest((given or "").encode(), token.encode())


def _refusal(text: str) -> Response:
    return PlainTextResponse(text, 403)
