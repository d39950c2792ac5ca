"""A folder behind as much of S3 as a keeper and a CEE use. Each read waits 30 ms."""

import sys
import time
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

DELAY = 0.03


class Bucket(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm, wbufsize = "HTTP/1.1", True, -1

    @property
    def file(self):
        return Path(sys.argv[1]) / self.path.replace("/", "-")

    def answer(self, status, body=b""):
        self.send_response_only(status)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("ETag", '"0"')
        self.send_header("Last-Modified", formatdate(0, usegmt=True))
        self.end_headers()
        self.wfile.write(body)

    def do_GET(self):
        time.sleep(DELAY)
        if self.file.exists():
            self.answer(200, self.file.read_bytes())
        else:
            self.answer(404)

    def do_PUT(self):
        self.file.write_bytes(self.rfile.read(int(self.headers["Content-Length"])))
        self.answer(200)

    def do_DELETE(self):
        self.file.unlink(missing_ok=True)
        self.answer(204)


if __name__ == "__main__":
    ThreadingHTTPServer.request_queue_size = 256
    with ThreadingHTTPServer(("127.0.0.1", 0), Bucket) as server:
        print(f"http://127.0.0.1:{server.server_port}", flush=True)
        server.serve_forever()
