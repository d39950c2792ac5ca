"""A real MinIO of the test's own, on loopback, and a proxy that misbehaves in front of it."""

import os
import socket
import subprocess
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx

from tests.support import needs
from tests.support.faulty_node import until

KEYS = {"AWS_ACCESS_KEY_ID": "dummy-user", "AWS_SECRET_ACCESS_KEY": "dummy-secret"}


@contextmanager
def minio(folder):
    """Yields its URL. It has a bucket `data`, in the region us-east-1."""
    program = needs.program("minio")
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    (folder / "disk/data").mkdir(parents=True)
    settings = dict.fromkeys(("MINIO_UPDATE", "MINIO_CALLHOME_ENABLE", "MINIO_BROWSER"), "off")
    settings |= dict(zip(("MINIO_ROOT_USER", "MINIO_ROOT_PASSWORD"), KEYS.values(), strict=True))
    settings |= {"HOME": str(folder), "PATH": os.defpath, "MINIO_SITE_REGION": "us-east-1"}
    arguments = [program, "server", "--quiet", "--address", address, folder / "disk"]

    def is_ready():
        with suppress(httpx.HTTPError):
            return httpx.get(f"http://{address}/minio/health/cluster", trust_env=False).is_success

    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(arguments, env=settings, **quiet) as process:
        try:
            until(is_ready, 60)
            yield f"http://{address}"
        finally:
            process.kill()


@contextmanager
def proxy(upstream):
    """Its `fault(request)` may give a status and a code, or the bytes after which to hang up."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.client = httpx.Client(base_url=upstream, trust_env=False)
        server.fault = lambda request: None
        server.store = f"s3://data/market?endpoint=http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
            server.client.close()


class _Handler(BaseHTTPRequestHandler):
    def _pass_on(self):
        body = self.rfile.read(int(self.headers.get("content-length", 0)))
        if isinstance(fault := self.server.fault(self), tuple):
            reply = httpx.Response(fault[0], text=f"<Error><Code>{fault[1]}</Code></Error>")
        else:
            reply = self.server.client.request(
                self.command, self.path, headers=self.headers.items(), content=body
            )
        self.send_response_only(reply.status_code)
        for name, value in reply.headers.items():
            if name != "transfer-encoding":
                self.send_header(name, value)
        self.send_header("connection", "close")
        self.end_headers()
        with suppress(OSError):
            self.wfile.write(reply.content[: fault if isinstance(fault, int) else None])

    do_GET = do_PUT = do_POST = do_DELETE = do_HEAD = _pass_on
