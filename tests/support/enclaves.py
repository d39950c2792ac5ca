"""Stand-ins for dstack's guest agent, configfs-tsm and Gramine, each in a folder of the test's.

Each is a context manager, and has the `measurements` that a trust file would pin.
"""

import errno
import hashlib
import io
import json
import os
import socketserver
import threading
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.support.intel import Handler, serving

PROVIDER = "ab" * 32
_BOOT = {
    name: hashlib.sha384(name.encode()).digest() for name in ("mrtd", "rtmr0", "rtmr1", "rtmr2")
}


def _tdx_quote(intel, report_data, rtmr3):
    mrtd, *rtmrs = _BOOT.values()
    return intel.tdx_quote(report_data.ljust(64, b"\0"), mrtd, [*rtmrs, rtmr3])


class DstackVm(ExitStack):
    platform, hardware = "dstack", "tdx"

    def __init__(self, intel, folder, build="1", *, provider="local-sgx", pinned=PROVIDER):
        super().__init__()
        self._intel, self.path = intel, folder / "dstack.sock"
        self.app = json.dumps({"docker_compose_file": build, "key_provider_id": pinned})
        self.quotes, self.keys, self.replies, self.log, self._rtmr3 = 0, 0, {}, [], bytes(48)
        digest = hashlib.sha256(self.app.encode()).digest()
        self.measurements = {k: v.hex() for k, v in (_BOOT | {"compose_hash": digest}).items()}
        self.emit("system-preparing")
        self.emit("app-id", digest[:20])
        self.emit("compose-hash", digest)
        self.emit("instance-id")
        self.emit("boot-mr-done")
        # The local provider's key follows the measurements. The KMS's outlasts an upgrade.
        self._app_key = self._rtmr3 if provider == "local-sgx" else b"the app's id"
        if provider:
            self.emit("key-provider", json.dumps({"name": provider, "id": PROVIDER}).encode())
        self.emit("system-ready")
        server = socketserver.ThreadingUnixStreamServer(str(self.path), Handler)
        server.answer = self._answer
        self.enter_context(serving(server))

    def emit(self, name, payload=b""):
        digest = hashlib.sha384(b"\x01\0\0\x08:" + name.encode() + b":" + payload).digest()
        self._rtmr3 = hashlib.sha384(self._rtmr3 + digest).digest()
        event = {"imr": 3, "event_type": 0x08000001, "digest": digest.hex()}
        self.log.append(event | {"event": name, "event_payload": payload.hex()})

    def _answer(self, path, body):
        asked = json.loads(body)
        if path in self.replies:
            status, reply = self.replies[path]
        elif path == "/GetQuote":
            self.quotes += 1
            quote = _tdx_quote(self._intel, bytes.fromhex(asked["report_data"]), self._rtmr3)
            status, reply = 200, asked | {"quote": quote.hex(), "event_log": json.dumps(self.log)}
        elif path == "/GetKey":
            self.keys += 1
            key = hashlib.sha256(self._app_key + asked["path"].encode())
            status, reply = 200, {"key": key.hexdigest(), "signature_chain": []}
        elif path == "/Info":
            status, reply = 200, {"tcb_info": json.dumps({"app_compose": self.app})}
        else:
            status, reply = 400, {"error": "no such method"}
        return status, json.dumps(reply).encode(), {}


class _PseudoFiles(ExitStack):
    """Files whose content is made when they are opened, and that take a write when it is closed.

    A real mount needs privileges, so this steps in where `Path` opens a file in its folder.
    """

    def __init__(self, intel, path):
        super().__init__()
        self._intel, self.path, self.quotes = intel, path, 0
        path.mkdir()
        self._patch = self.enter_context(pytest.MonkeyPatch.context())
        self._intercept("open", self._open)

    def _intercept(self, method, own):
        original = getattr(Path, method)

        def chosen(file, *args, **options):
            return (own if self.path in file.parents else original)(file, *args, **options)

        self._patch.setattr(Path, method, chosen)

    def _open(self, file, mode="r", *_, **__):
        if "w" not in mode:
            content = self.read(file)
            return io.BytesIO(content) if "b" in mode else io.StringIO(content.decode())
        write = self.write

        class Written(io.BytesIO):
            def __exit__(self, *_):
                write(file, self.getvalue())

        return Written()


def _refused(number, file):
    return OSError(number, errno.errorcode[number], str(file))


class TsmVm(_PseudoFiles):
    """`meanwhile(report)` runs between a write to `inblob` and the read of `outblob`."""

    platform, hardware = "tsm", "tdx"

    def __init__(self, intel, folder, *, provider="tdx_guest"):
        super().__init__(intel, folder / "report")
        self._provider, self.reports, self.meanwhile = provider, {}, lambda _: None
        self.measurements = {k: v.hex() for k, v in (_BOOT | {"rtmr3": bytes(48)}).items()}
        self._intercept("mkdir", lambda report: self.reports.update({report: []}))
        self._intercept("rmdir", self.reports.pop)

    def read(self, file):
        writes = self.reports[file.parent]
        if file.name == "outblob" and writes:
            self.meanwhile(file.parent)
            self.quotes += 1
            return _tdx_quote(self._intel, writes[-1], bytes(48))
        if file.name not in ("provider", "generation"):
            raise _refused(errno.EINVAL, file)
        return f"{self._provider if file.name == 'provider' else len(writes)}\n".encode()

    def write(self, file, data):
        if file.name != "inblob" or len(data) > 64:
            raise _refused(errno.EINVAL, file)
        self.reports[file.parent].append(data)


class GramineEnclave(_PseudoFiles):
    """Every build has the same signer. `meanwhile()` runs before a quote is made."""

    platform, hardware = "gramine", "sgx"

    def __init__(self, intel, folder, build="1", *, attestation_type="dcap"):
        super().__init__(intel, folder / "attestation")
        self._mrenclave, self._data = hashlib.sha256(build.encode()).digest(), bytes(64)
        self.measurements, self.meanwhile = {"mrenclave": self._mrenclave.hex()}, lambda: None
        self.files = {
            "attestation_type": attestation_type.encode(),
            "keys/_sgx_mrenclave": hashlib.sha256(self._mrenclave).digest()[:16],
            "keys/_sgx_mrsigner": b"s" * 16,
            "keys/default": b"d" * 16,
        }

    def read(self, file):
        if (name := file.relative_to(self.path).as_posix()) == "quote":
            self.meanwhile()
            self.quotes += 1
            return self._intel.sgx_quote(self._data, self._mrenclave, b"s" * 32)
        if name not in self.files:
            raise _refused(errno.ENOENT, file)
        return self.files[name]

    def write(self, file, data):
        if file != self.path / "user_report_data" or len(data) != 64:
            raise _refused(errno.EACCES, file)
        self._data = data


class GramineForAProcess(ExitStack):
    """The same files for another process: those that change are pipes."""

    platform, hardware = "gramine", "sgx"

    def __init__(self, intel, folder):
        super().__init__()
        self._intel, self.path, self.measurements = intel, folder, {"mrenclave": "01" * 32}
        (folder / "keys").mkdir()
        (folder / "keys/_sgx_mrenclave").write_bytes(b"k" * 16)
        (folder / "attestation_type").write_text("dcap")
        for name in "user_report_data", "quote":
            os.mkfifo(folder / name)
        threading.Thread(target=self._serve, daemon=True).start()
        self.callback((folder / "user_report_data").write_bytes, b"")

    def _serve(self):
        while data := (self.path / "user_report_data").read_bytes():
            (self.path / "quote").write_bytes(self._intel.sgx_quote(data, b"\1" * 32, b"s" * 32))
