"""A devnet's scheduler and workers: on loopback, and under TLS, since Dask runs what it is sent."""

import asyncio
import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dask
from distributed import Scheduler, Security, Worker

from privacyguard.cluster.gateway import security
from privacyguard.cluster.settings import ClusterSettings
from privacyguard.trusted.files import write_file

_HERE: dict[str, Any] = {"host": "127.0.0.1", "protocol": "tls", "dashboard": False}


def serve_scheduler(task: dict[str, Any], ready: Callable[[str], None]) -> None:
    settings, made = ClusterSettings.parse(task["cluster"], "The cluster"), Security.temporary()
    write_file(Path(task["cluster"]["tls_certificate"]), made.tls_ca_file.encode())
    write_file(Path(task["cluster"]["tls_key"]), made.tls_scheduler_key.encode())
    options = {"security": security(settings), "port": 0, "dashboard_address": "127.0.0.1:0"}
    _serve(lambda: Scheduler(**options, **_HERE), ready)


def serve_worker(task: dict[str, Any], ready: Callable[[str], None]) -> None:
    settings = ClusterSettings.parse(task["cluster"], "The cluster")
    os.environ["PRIVACYGUARD_CEE"] = task["cee"]
    options = {"security": security(settings), "dashboard_address": "127.0.0.1:0"}
    options |= {"nthreads": 8, "memory_limit": 0, "local_directory": task["folder"]}
    _serve(lambda: Worker(settings.scheduler, **options, **_HERE), ready)


def _serve(make: Callable[[], Any], ready: Callable[[str], None]) -> None:
    async def serve() -> None:
        node = await make()
        ready(node.address)
        await node.finished()

    dask.config.set({f"distributed.{role}.http.routes": [] for role in ("scheduler", "worker")})
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    asyncio.run(serve())
