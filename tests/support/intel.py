"""Intel's part, under a root of the test's own: quotes for TDX and SGX, and a PCCS."""

import json
import struct
import threading
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import quote as escape

import dcap_qvl
import pytest
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding

from privacyguard.dev.simulator import pki
from privacyguard.dev.simulator import quote as layout
from privacyguard.trusted.protocol.encoding import canonical

_SGX_REPORT = struct.Struct("<16s 32x 16s 32s 32x 32s 160x 64s")
_RTMRS = slice(376, 568)


class Intel:
    def __init__(self):
        self._start = start = datetime.now(UTC) - timedelta(days=1)
        self._root = pki._issue("Root CA", None, start, authority=True)
        self.root = self._root.certificate.public_bytes(Encoding.DER)
        self._ca = pki._issue("PCK Platform CA", self._root, start, authority=True)
        self._signer = pki._issue("TCB Signing", self._root, start)
        pck = pki._issue("PCK Certificate", self._ca, start, extension=pki._sgx_extension())
        self._key = ec.generate_private_key(ec.SECP256R1())
        self._certification = layout.certify(self._key, pck.key, pck.chain)

    @contextmanager
    def trusted(self):
        """In this process, the verifier takes this root for Intel's."""

        def verify(quote, collateral, now):
            return dcap_qvl.verify_with_root_ca(quote, collateral, self.root, now)

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(dcap_qvl, "verify", verify)
            yield self

    def tdx_quote(self, report_data, mrtd=bytes(48), rtmrs=(bytes(48),) * 4):
        body = bytearray(layout.build_quote(mrtd, report_data, self._key, b"")[:632])
        body[_RTMRS] = b"".join(rtmrs)
        return self._signed(bytes(body), self._certification)

    def sgx_quote(self, report_data, mrenclave, mrsigner):
        header = layout._HEADER.pack(3, layout._ECDSA_P256, 0, layout._INTEL_QE_VENDOR)
        report = _SGX_REPORT.pack(layout.TCB_SVNS, b"\x05", mrenclave, mrsigner, report_data)
        # Version 3 has no type and length around the quoting enclave's report.
        return self._signed(header + report, self._certification[6:])

    def _signed(self, body, certification):
        proof = layout.sign(self._key, body) + layout._point(self._key) + certification
        return body + struct.pack("<I", len(proof)) + proof

    def collateral(self, hardware, expires):
        tcb, identity = pki._tcb_info(self._start), pki._qe_identity(self._start)
        if hardware == "sgx":
            tcb["id"], identity["id"] = "SGX", "QE"
            del tcb["tdxModule"], tcb["tcbLevels"][0]["tcb"]["tdxtcbcomponents"]
        tcb["nextUpdate"] = f"{datetime.fromtimestamp(expires, UTC):%Y-%m-%dT%H:%M:%SZ}"
        parts = {
            "root_ca_crl": pki._empty_crl(self._root, self._start).hex(),
            "pck_crl": pki._empty_crl(self._ca, self._start).hex(),
            "pck_crl_issuer_chain": self._ca.chain,
        }
        for name, document in ("tcb_info", tcb), ("qe_identity", identity):
            parts[name] = canonical(document).decode()
            parts[f"{name}_signature"] = layout.sign(self._signer.key, canonical(document)).hex()
            parts[f"{name}_issuer_chain"] = self._signer.chain
        return parts


class Handler(BaseHTTPRequestHandler):
    """Sends what its server's `answer(path, body)` gives: a status, a body and headers."""

    def do_GET(self):
        sent = self.rfile.read(int(self.headers.get("content-length", 0)))
        status, body, headers = self.server.answer(self.path, sent)
        self.send_response(status)
        for name, value in (headers | {"content-length": len(body)}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    do_POST = do_GET

    def log_message(self, *_):
        pass


@contextmanager
def serving(server):
    thread = threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True)
    thread.start()
    with server:
        try:
            yield server
        finally:
            server.shutdown()
            thread.join()


class PccsServer(ThreadingHTTPServer):
    """Version 4 of the PCCS's routes. `source(hardware)` gives the collateral that it serves."""

    def __init__(self, source):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.source, self.requests, self.fault = source, [], None

    def answer(self, path, _):
        self.requests.append(path)
        if self.fault:
            return self.fault()
        hardware, _, route = path[1:].partition("/certification/v4/")
        parts = self.source(hardware)
        fmspc = json.loads(parts["tcb_info"])["fmspc"].upper()
        authority = "processor" if b"Processor" in bytes.fromhex(parts["pck_crl"]) else "platform"

        def signed(name, member, header):
            body = f'{{"{member}":{parts[name]},"signature":"{parts[f"{name}_signature"]}"}}'
            return 200, body.encode(), {header: escape(parts[f"{name}_issuer_chain"])}

        if route == f"tcb?fmspc={fmspc}":
            return signed("tcb_info", "tcbInfo", "TCB-Info-Issuer-Chain")
        if route == "qe/identity":
            return signed("qe_identity", "enclaveIdentity", "SGX-Enclave-Identity-Issuer-Chain")
        if (hardware, route) == ("sgx", f"pckcrl?ca={authority}&encoding=der"):
            chain = {"SGX-PCK-CRL-Issuer-Chain": escape(parts["pck_crl_issuer_chain"])}
            return 200, bytes.fromhex(parts["pck_crl"]), chain
        if (hardware, route) == ("sgx", "rootcacrl"):
            return 200, parts["root_ca_crl"].encode(), {}
        return 404, b"", {}
