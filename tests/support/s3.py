"""An S3 service of the test's own: moto's server, on loopback."""

import logging
from contextlib import contextmanager
from itertools import count

import httpx
from moto.server import ThreadedMotoServer

_numbers = count()


@contextmanager
def bucket(monkeypatch):
    """Yields a new bucket's store URL, and a function that takes the service down."""
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "dummy")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "dummy")
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint, name = f"http://127.0.0.1:{server.get_host_and_port()[1]}", f"data-{next(_numbers)}"

    def stop():
        server.stop()
        server._server.server_close()

    try:
        httpx.put(f"{endpoint}/{name}", trust_env=False).raise_for_status()
        yield f"s3://{name}/market?endpoint={endpoint}", stop
    finally:
        stop()
