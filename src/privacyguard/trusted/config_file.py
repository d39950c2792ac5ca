"""A service's config file, and the little that its environment may add."""

import os
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any

from privacyguard.trusted.attestation.evidence import Role
from privacyguard.trusted.attestation.trust import Trust
from privacyguard.trusted.errors import InputError
from privacyguard.trusted.files import read_toml
from privacyguard.trusted.platforms.choice import WITH_PCCS, PlatformChoice
from privacyguard.trusted.protocol.chain_settings import origin

_PATHS = ("state", "cees", "platform_path")
_TLS_PATHS = ("tls_certificate", "tls_key")
_TARIFF = (
    *("fee_percent", "min_fee", "payee", "admit", "gas_budget", "max_fee_gwei"),
    *("payout_threshold", "retire"),
)


def read_config(role: Role, file: Path | None) -> tuple[dict[str, Any], dict[str, Any]]:
    """The service's own keys, and those that choose its platform."""
    settings = _read(file) if file else {}
    if role == "keeper":
        tariff = _tariff(os.environ.get("PRIVACYGUARD_TARIFF", "{}"))
        if "admit" in tariff and settings.get("platform") == "gramine":
            raise InputError("On Gramine, `admit` has to be measured. Put it in the config.")
        settings |= tariff
        _add_keys(settings, os.environ.get("PRIVACYGUARD_RPC", "").split())
    else:
        settings = _of_host("CEE_TOKEN", "CEE_TOKEN_HASH") | settings
        if stores := os.environ.get("PRIVACYGUARD_STORES"):
            settings.setdefault("stores", stores.split())
        if isinstance(listen := settings.get("listen"), dict):
            settings["listen"] = _of_host("URL") | listen
    if settings.get("platform") in WITH_PCCS:
        settings |= _of_host("PCCS", "PCCS_CERTIFICATE")
    chosen = {key: settings.pop(key) for key in PlatformChoice.model_fields if key in settings}
    return settings, chosen


def _of_host(*names: str) -> dict[str, Any]:
    found = {name: os.environ.get(f"PRIVACYGUARD_{name}") for name in names}
    return {name.lower().removeprefix("cee_"): value for name, value in found.items() if value}


def _add_keys(settings: dict[str, Any], urls: list[str]) -> None:
    """The host may add a path, with an API key, to a provider that the config names. No more."""
    with suppress(ValueError, TypeError, AttributeError):  # the config's own check names it
        whole = {origin(url): url for url in urls}
        if "witnesses" in settings:
            settings["witnesses"] = [whole.get(origin(url), url) for url in settings["witnesses"]]
        if "rpc" in settings:
            settings["rpc"] = whole.get(origin(settings["rpc"]), settings["rpc"])


def _tariff(text: str) -> dict[str, Any]:
    """What an enclave's host may change, although the config file is measured."""
    try:
        tariff = tomllib.loads(f"tariff = {text}")["tariff"]
    except (ValueError, RecursionError):
        tariff = None
    if not isinstance(tariff, dict) or tariff.keys() - _TARIFF:
        raise InputError(
            "Write PRIVACYGUARD_TARIFF as in {fee_percent = 3, retire = true}, with keys from: "
            f"{', '.join(_TARIFF)}."
        )
    return tariff


def _read(file: Path) -> dict[str, Any]:
    """Paths are relative to the file, and `cees` may name a trust file."""
    settings = read_toml(file)
    listen = settings.get("listen")
    for table, keys in (settings, _PATHS), (listen if isinstance(listen, dict) else {}, _TLS_PATHS):
        for key in keys:
            if isinstance(table.get(key), str):
                table[key] = file.resolve().parent / table[key]
    if isinstance(settings.get("cees"), Path):
        settings["cees"] = Trust.load(settings["cees"])
    return settings
