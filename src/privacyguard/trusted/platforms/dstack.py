"""dstack: a TDX VM that measures its app, and whose guest agent answers on a Unix socket."""

import hashlib
from pathlib import Path
from typing import TypeVar

import dcap_qvl
import httpx
from pydantic import BaseModel, Json, TypeAdapter, ValidationError

from privacyguard.trusted.attestation.event_log import compose_hash
from privacyguard.trusted.attestation.evidence import PlatformName
from privacyguard.trusted.platforms.collateral import Pccs
from privacyguard.trusted.platforms.hardware import Hardware, Quoted

R = TypeVar("R", bound=BaseModel)

# An SGX enclave on the same machine, which derives the key from the VM's measurements. The KMS
# derives it from the app's id, which an upgrade keeps, and `none` makes a new one at each boot.
_LOCAL_PROVIDER = "local-sgx"


class _Quote(BaseModel):
    quote: str
    event_log: str


class _Key(BaseModel):
    key: str


class _TcbInfo(BaseModel):
    app_compose: str


class _Info(BaseModel):
    tcb_info: Json[_TcbInfo]


class _App(BaseModel):
    key_provider_id: str = ""


class _Provider(BaseModel):
    name: str
    id: str


class _Event(BaseModel):
    imr: int
    event: str = ""
    event_payload: str = ""


class Dstack(Hardware):
    name: PlatformName = "tdx"
    title = "dstack"
    standard_path = Path("/var/run/dstack.sock")
    remedy = "Run it in a dstack VM, with the guest agent's socket among the container's volumes."

    def __init__(self, path: Path | None, pccs: Pccs) -> None:
        super().__init__(path, pccs)
        transport = httpx.HTTPTransport(
            uds=str(self._path), trust_env=False, limits=httpx.Limits(max_keepalive_connections=0)
        )
        self._client = httpx.Client(transport=transport, trust_env=False, timeout=60)

    def _quote(self, report_data: bytes) -> Quoted:
        reply = self._call("GetQuote", _Quote, report_data=report_data.hex())
        return Quoted(bytes.fromhex(reply.quote), reply.event_log)

    def _secret(self) -> bytes:
        try:
            self._check_key_provider()
            key = bytes.fromhex(self._call("GetKey", _Key, path="privacyguard/sealing").key)
        except ValueError:
            raise self._failure("its key, or its account of the key, is malformed") from None
        if len(key) != 32:
            raise self._failure(f"its key has {len(key)} bytes, not 32")
        return key

    def _check_key_provider(self) -> None:
        quote, log = self._quoted(bytes(64))
        measured = compose_hash(log or "", dcap_qvl.parse_quote(quote).report.rt_mr3)
        providers = [
            _Provider.model_validate_json(bytes.fromhex(event.event_payload))
            for event in TypeAdapter(list[_Event]).validate_json(log or "")
            if (event.imr, event.event) == (3, "key-provider")
        ]
        # The boot logs one, so a second is an app's.
        if (names := [provider.name for provider in providers]) != [_LOCAL_PROVIDER]:
            raise self._no_sealing(
                f"the VM's key providers are {names}, and only {_LOCAL_PROVIDER} alone keeps a key "
                'across restarts and from an upgraded app. Set "key_provider": "local" in '
                "app-compose.json"
            )
        # The host starts the provider, and could start one that leaks. Owners pin the app's hash
        # and not this event, so the app has to name the provider's build.
        app = self._call("Info", _Info).tcb_info.app_compose
        if hashlib.sha256(app.encode()).hexdigest() != measured:
            raise self._failure("the app-compose.json that it shows is not the measured one")
        pinned = _App.model_validate_json(app).key_provider_id.lower().removeprefix("0x")
        if not pinned or pinned != providers[0].id.lower():
            raise self._no_sealing(
                f"the VM's key provider is the enclave {providers[0].id!r}, and app-compose.json "
                f"pins {pinned or 'none'}, so the host could supply its own. Set "
                "`key_provider_id` there to the MRENCLAVE of a provider that you have checked"
            )

    def _call(self, method: str, reply: type[R], **arguments: str) -> R:
        try:
            response = self._client.post(f"http://dstack/{method}", json=arguments)
            return reply.model_validate_json(response.raise_for_status().content)
        except httpx.HTTPStatusError as error:
            cause = f"answered with status {error.response.status_code}"
        except httpx.HTTPError as error:
            cause = f"got no answer ({str(error) or type(error).__name__})"
        except ValidationError:
            cause = "gave a malformed answer"
        raise self._failure(f"{method} {cause}")
