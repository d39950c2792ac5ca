"""The compiled market: encoding its calls, and decoding its answers and events."""

import functools
import json
from collections.abc import Mapping, Sequence
from importlib.resources import files
from typing import Any

from eth_abi import abi as eth_abi

from privacyguard.trusted.protocol.encoding import from_hex, keccak
from privacyguard.trusted.protocol.ledger import Event


@functools.cache
def artifact() -> dict[str, Any]:
    compiled: dict[str, Any] = json.loads(files(__package__).joinpath("market.json").read_bytes())
    return compiled


def deployment(token: str) -> bytes:
    return from_hex(artifact()["bytecode"]) + eth_abi.encode(["address"], [token])


def calldata(name: str, types: Sequence[str], args: Sequence[object]) -> bytes:
    return _signature(name, types)[:4] + eth_abi.encode(types, args)


def encode_call(name: str, *args: object) -> bytes:
    return calldata(name, _types(_functions()[name]["inputs"]), args)


def decode_answer(name: str, data: bytes) -> Any:
    return eth_abi.decode(_types(_functions()[name]["outputs"]), data)[0]


def decode_event(log: Mapping[str, Any]) -> Event:
    name, fields = _events()[from_hex(log["topics"][0])]
    # The indexed fields come first, and are single words.
    indexed = len(log["topics"]) - 1
    topics = b"".join(from_hex(topic) for topic in log["topics"][1:])
    types = list(fields.values())
    values = (
        *eth_abi.decode(types[:indexed], topics),
        *eth_abi.decode(types[indexed:], from_hex(log["data"])),
    )
    transaction, block = from_hex(log["transactionHash"]), int(log.get("blockNumber", "0"), 16)
    return Event(name, dict(zip(fields, values, strict=True)), transaction, block)


@functools.cache
def _functions() -> dict[str, Any]:
    return {item["name"]: item for item in artifact()["abi"] if item["type"] == "function"}


@functools.cache
def _events() -> dict[bytes, tuple[str, dict[str, str]]]:
    events = {}
    for item in artifact()["abi"]:
        if item["type"] == "event":
            types = _types(item["inputs"])
            # Anyone can emit a string that is not UTF-8, and that must not stop every reader.
            fields = {
                field["name"]: kind.replace("string", "bytes")
                for field, kind in zip(item["inputs"], types, strict=True)
            }
            events[_signature(item["name"], types)] = item["name"], fields
    return events


def _types(fields: Sequence[Mapping[str, Any]]) -> list[str]:
    return [
        field["type"].replace("tuple", f"({','.join(_types(field.get('components', ())))})")
        for field in fields
    ]


def _signature(name: str, types: Sequence[str]) -> bytes:
    return keccak(f"{name}({','.join(types)})".encode())
