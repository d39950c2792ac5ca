"""The console's routes, and its life as a process."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from anyio.to_thread import run_sync
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from privacyguard.client.connection import Connection
from privacyguard.client.network import Network
from privacyguard.console import data_pages, market_pages, run_pages, share_pages, tasks
from privacyguard.console.guard import Guard
from privacyguard.console.visit import Console, Visit, go
from privacyguard.trusted import limits
from privacyguard.trusted.attestation.evidence import SIMULATION
from privacyguard.trusted.errors import InputError
from privacyguard.trusted.wire.listener import Listener
from privacyguard.trusted.wire.server import reportable


def _start(visit: Visit) -> Response:
    visit.console.tasks.start(ticket := visit.part("ticket"))
    return go(f"/tasks/{ticket}")


def _watch(visit: Visit) -> Response:
    task = visit.console.tasks.find(ticket := visit.part("ticket"))
    ending = task.ending  # read once, since the task may end while its page is drawn
    if isinstance(ending, tasks.Done):
        return go(f"{ending.next}?done={ticket}")
    return visit.show("task.html", task=task, ending=ending) if task.started else go(task.back)


def _switch(visit: Visit) -> Response:
    if visit.text("account") not in visit.console.accounts():
        raise InputError("There is no such account here.", code="no-such-account")
    visit.console.account = visit.text("account")
    return go(visit.text("back") if visit.text("back") in ("/share", "/data", "/jobs") else "/")


def _nowhere(visit: Visit) -> Response:
    raise InputError("There is no such page.", code="no-such-page")


_PAGES: list[tuple[str, str, Callable[[Visit], Response]]] = [
    ("GET", "/", market_pages.market),
    ("GET", "/offers/{offer:int}", market_pages.offer),
    ("GET POST", "/offers/{offer:int}/run", run_pages.run),
    ("GET", "/jobs", run_pages.jobs),
    ("GET", "/jobs/{job}", run_pages.result),
    ("GET", "/jobs/{job}/{name}", run_pages.result_file),
    ("GET", "/share", share_pages.choose),
    ("POST", "/share", share_pages.upload),
    ("GET POST", "/share/{draft}", share_pages.terms),
    ("POST", "/share/{draft}/read", share_pages.read_again),
    ("POST", "/share/{draft}/review", share_pages.review),
    ("GET", "/data", data_pages.my_data),
    ("GET", "/data/uses.csv", data_pages.export),
    ("GET", "/proposals/{offer:int}", data_pages.proposal),
    ("POST", "/tasks/{ticket}", _start),
    ("GET", "/tasks/{ticket}", _watch),
    ("POST", "/account", _switch),
    ("GET", "/{rest:path}", _nowhere),
]


def _route(console: Console, methods: str, path: str, page: Callable[[Visit], Response]) -> Route:
    def answer(visit: Visit) -> Response:
        try:
            return page(visit)
        except Exception as error:
            failure = reportable(error)
            status = 404 if failure.code.startswith("no-such") else 400
            return visit.show("failure.html", status, message=str(failure))

    async def endpoint(request: Request) -> Response:
        async with request.form(max_files=2, max_fields=4 * limits.COLUMNS) as form:
            return await run_sync(answer, Visit(console, request, form))

    return Route(path, endpoint, methods=methods.split())


@contextmanager
def opened(connection: Connection, account: str | None, origin: str) -> Iterator[Guard]:
    keystore, network = connection.keystore, Network(connection)
    on_devnet = connection.network.devnet is not None
    if on_devnet and account is None:
        account = next(iter(keystore.names()), "me")
    owner = network.owner(account)
    owner._signer.key  # noqa: B018 - a passphrase is asked for now, at the terminal
    connection.say = tasks.say

    def accounts() -> list[str]:
        return keystore.names() if on_devnet else [owner.name]

    def simulated() -> bool:
        return on_devnet or any(e.platform == SIMULATION for e in connection.home.trust().accept)

    with tempfile.TemporaryDirectory(prefix="privacyguard-") as folder:
        console = Console(network, accounts, owner.name, simulated, Path(folder))
        static = Mount("/static", StaticFiles(packages=[(__package__, "static")]))
        routes = [static, *(_route(console, *page) for page in _PAGES)]
        yield Guard(Starlette(routes=routes), origin)


def serve(connection: Connection, account: str | None, ready: Callable[[Guard], None]) -> None:
    listener = Listener()
    with opened(connection, account, listener.url) as app:
        ready(app)
        listener.serve(app)
