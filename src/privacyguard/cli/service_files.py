"""From a service's config file, and the home if there is one, to its settings and platform."""

import os
import tomllib
from pathlib import Path
from typing import Any, Literal

from privacyguard.attestation.evidence import NONE, SIMULATION, Role
from privacyguard.attestation.own_machine import OwnMachine
from privacyguard.attestation.platform import Platform
from privacyguard.attestation.platform_choice import PlatformChoice
from privacyguard.attestation.trust import Trust
from privacyguard.client.home import Home
from privacyguard.client.keystore import AskPassphrase, Keystore
from privacyguard.dev.layout import Layout
from privacyguard.errors import InputError
from privacyguard.files import read_toml

Service = Literal["agent", "broker", "cee"]

_PATHS = ("state", "cees", "platform_path")
_TLS_PATHS = ("tls_certificate", "tls_key")
_TARIFF = (
    *("fee_percent", "min_fee", "payee", "admit", "gas_budget", "max_fee_gwei"),
    *("payout_threshold", "retire"),
)


def load(
    service: Service, file: Path | None, home: Home, account: str | None, ask: AskPassphrase
) -> tuple[dict[str, Any], Platform]:
    settings = _read(file) if file else {}
    if service != "cee":
        settings |= _tariff(os.environ.get("PRIVACYGUARD_TARIFF", "{}"))
    chosen = {key: settings.pop(key) for key in PlatformChoice.model_fields if key in settings}
    network = home.network() if home.network_path.exists() else None
    devnet = Layout(network.devnet) if network and network.devnet else None
    if devnet and chosen.get("platform", SIMULATION) == SIMULATION:
        chosen = {"platform": SIMULATION, "platform_path": devnet.platform} | chosen
    elif "platform" not in chosen:
        raise InputError(
            "Off a devnet, a service needs --config FILE, with the `platform` that it runs on.",
            code="no-platform",
        )
    choice = PlatformChoice.parse(chosen, "The config")
    role: Role = "cee" if service == "cee" else "keeper"
    keystore = Keystore(home, ask)
    if service == "broker" and settings.get("owners"):
        raise InputError("`owners` is for agents. A broker lists its owners in `admit`.")
    if choice.platform == NONE and (service != "agent" or settings.get("owners")):
        raise InputError("Only an owner's own agent, for her account alone, runs with no enclave.")
    if service == "agent" and not settings.get("owners"):
        settings["owners"] = [keystore.address(keystore.choose(account))]

    if service == "cee" and (token := os.environ.get("PRIVACYGUARD_CEE_TOKEN")):
        settings.setdefault("token", token)

    defaults: dict[str, Any] = {}
    if network and devnet:
        owners = settings.get("owners", ())
        defaults = devnet.cee_config() if role == "cee" else devnet.keeper_config(network, owners)
    elif network and role == "keeper":
        defaults = {"rpc": network.rpc, "chain": network.chain, "state": home.path / "keepers"}
    if choice.platform == NONE:
        return defaults | settings, OwnMachine(keystore.unlock(keystore.choose(account)).secret)
    return defaults | settings, choice.open(role)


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
