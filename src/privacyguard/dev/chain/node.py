"""The embedded chain's JSON-RPC interface: the part of anvil's that PrivacyGuard and web3 use."""

import logging
from collections.abc import Callable
from typing import Any

from pydantic import TypeAdapter, ValidationError, validate_call
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from privacyguard.dev.chain.evm import TIP, At, EmbeddedChain
from privacyguard.dev.chain.execution import BLOCK_GAS, RefusedError, RevertError
from privacyguard.dev.chain.rpc_json import (
    Account,
    BlockName,
    CallObject,
    Json,
    LogFilter,
    Quantity,
    Tag,
    show_block,
    show_log,
    show_receipt,
    show_transaction,
)
from privacyguard.dev.chain.transactions import CHAIN_ID
from privacyguard.trusted import limits
from privacyguard.trusted.errors import PrivacyGuardError
from privacyguard.trusted.protocol.encoding import Bytes32, Hex, to_hex

_REVERTED, _REFUSED, _NOT_JSON = 3, -32000, -32700
_BAD_REQUEST, _NO_METHOD, _BAD_PARAMS, _INTERNAL = -32600, -32601, -32602, -32603
_FEE_HISTORY_BLOCKS = 1024

# Unlike `json`, this parser bounds nesting. Under the recursion limit that py-evm sets, `json`
# would overflow the C stack first.
_JSON: TypeAdapter[Any] = TypeAdapter(Any)
_METHODS: dict[str, Callable[..., object]] = {}


class Node:
    def __init__(self, chain: EmbeddedChain) -> None:
        self.chain = chain

    def handle(self, request: object) -> Json:
        """Answers one JSON-RPC request. Every failure is an error response."""
        if not isinstance(request, dict):
            return _error(None, _BAD_REQUEST, "a request is a JSON object")
        ident, name, params = request.get("id"), request.get("method"), request.get("params")
        if not isinstance(ident, str | int | None):
            return _error(None, _BAD_REQUEST, "an id is a string or a whole number")
        if not isinstance(name, str) or not isinstance(params, list | tuple | None):
            return _error(ident, _BAD_REQUEST, "a request has a method and a list of params")
        if name not in _METHODS:
            return _error(ident, _NO_METHOD, f"the method {name[:80]} does not exist")
        try:
            result = _METHODS[name](self.chain, *(params or ()))
        except ValidationError as error:
            return _error(ident, _BAD_PARAMS, f"invalid params: {error.errors()[0]['msg']}")
        except RevertError as error:
            return _error(ident, _REVERTED, str(error), data=to_hex(error.data))
        except PrivacyGuardError as error:
            return _error(ident, _REFUSED, str(error))
        except Exception as error:
            logging.getLogger(__name__).exception("%s failed", name)
            return _error(ident, _INTERNAL, f"internal error: {type(error).__name__}")
        return {"jsonrpc": "2.0", "id": ident, "result": result}


def app(node: Node) -> Starlette:
    def answer(body: bytes) -> Response:
        try:
            parsed = _JSON.validate_json(body)
        except ValidationError:
            return JSONResponse(_error(None, _NOT_JSON, "the body is not valid JSON"))
        if isinstance(parsed, list) and parsed:
            return JSONResponse([node.handle(request) for request in parsed])
        return JSONResponse(node.handle(parsed))

    async def post(request: Request) -> Response:
        # The faucet is unlocked, and any web page can make a browser post to a loopback port.
        if "origin" in request.headers:
            return _turn_away(403, "web pages may not use this node")
        media_type = request.headers.get("content-type", "").partition(";")[0]
        if media_type.strip().lower() != "application/json":
            return _turn_away(415, "the content type must be application/json")
        body = bytearray()
        try:
            async for piece in request.stream():
                body += piece
                if len(body) > limits.MESSAGE_BYTES:
                    return _turn_away(413, f"the body is over {limits.MESSAGE_BYTES} bytes")
        except ClientDisconnect:
            return _turn_away(400, "the body was cut short")
        return await run_in_threadpool(answer, bytes(body))

    return Starlette(routes=[Route("/", post, methods=["POST"])])


def _error(ident: object, code: int, message: str, **more: str) -> Json:
    return {"jsonrpc": "2.0", "id": ident, "error": {"code": code, "message": message, **more}}


def _turn_away(status: int, message: str) -> Response:
    return JSONResponse(_error(None, _BAD_REQUEST, message), status)


def _method(name: str) -> Callable[[Callable[..., object]], None]:
    """Serves a function, whose annotations say how its params are parsed."""

    def register(function: Callable[..., object]) -> None:
        _METHODS[name] = validate_call(config={"arbitrary_types_allowed": True})(function)

    return register


def _at(chain: EmbeddedChain, name: Tag | BlockName | None) -> At:
    if isinstance(name, BlockName):
        if name.block_hash is None:
            return _at(chain, name.block_number)
        if (block := chain.block_by_hash(name.block_hash)) is None:
            raise RefusedError("header for hash not found")
        return int(block.header.block_number)
    if isinstance(name, int) or name == "pending":
        return name
    # No block is ever replaced by a rival, so the latest is also safe and final.
    return 0 if name == "earliest" else "latest"


def _number(chain: EmbeddedChain, name: Tag | BlockName | None) -> int:
    at = _at(chain, name)
    return at if isinstance(at, int) else chain.height


_method("web3_clientVersion")(lambda chain: "privacyguard-devnet")
_method("net_version")(lambda chain: str(CHAIN_ID))
_method("eth_chainId")(lambda chain: hex(CHAIN_ID))
_method("eth_accounts")(lambda chain: [to_hex(chain.faucet)])
_method("eth_blockNumber")(lambda chain: hex(chain.height))
_method("eth_gasPrice")(lambda chain: hex(chain.base_fee() + TIP))
_method("eth_maxPriorityFeePerGas")(lambda chain: hex(TIP))
_method("evm_snapshot")(lambda chain: hex(chain.snapshot()))


@_method("eth_getBlockByNumber")
def _block_by_number(chain: EmbeddedChain, tag: Tag, full: bool = False) -> Json | None:
    block = chain.block(_at(chain, tag))
    return show_block(block, full) if block else None


@_method("eth_getBlockByHash")
def _block_by_hash(chain: EmbeddedChain, block_hash: Bytes32, full: bool = False) -> Json | None:
    block = chain.block_by_hash(block_hash)
    return show_block(block, full) if block else None


@_method("eth_getBalance")
def _balance(chain: EmbeddedChain, account: Account, at: Tag | BlockName | None = None) -> str:
    return hex(chain.state(_at(chain, at)).get_balance(account))


@_method("eth_getCode")
def _code(chain: EmbeddedChain, account: Account, at: Tag | BlockName | None = None) -> str:
    return to_hex(chain.state(_at(chain, at)).get_code(account))


@_method("eth_getStorageAt")
def _storage(
    chain: EmbeddedChain, account: Account, slot: Quantity, at: Tag | BlockName | None = None
) -> str:
    return to_hex(chain.state(_at(chain, at)).get_storage(account, slot).to_bytes(32))


@_method("eth_getTransactionCount")
def _nonce(chain: EmbeddedChain, account: Account, at: Tag | BlockName | None = None) -> str:
    return hex(chain.state(_at(chain, at)).get_nonce(account))


@_method("eth_feeHistory")
def _fee_history(
    chain: EmbeddedChain, count: Quantity, newest: Tag, percentiles: list[float] | None = None
) -> Json:
    last = _number(chain, newest)
    if last > chain.height:
        raise RefusedError("request beyond head block")
    first = max(0, last + 1 - min(count, _FEE_HISTORY_BLOCKS))
    blocks = [block for number in range(first, last + 1) if (block := chain.block(number))]
    history: Json = {
        "oldestBlock": hex(first),
        "baseFeePerGas": [hex(chain.base_fee(number)) for number in range(first, last + 2)],
        "gasUsedRatio": [block.header.gas_used / BLOCK_GAS for block in blocks],
    }
    if percentiles:
        tips = [
            block.receipt.outcome.gas_price - block.header.base_fee_per_gas if block.receipt else 0
            for block in blocks
        ]
        history["reward"] = [[hex(tip)] * len(percentiles) for tip in tips]
    return history


@_method("eth_call")
def _call(chain: EmbeddedChain, given: CallObject, at: Tag | BlockName | None = None) -> str:
    return to_hex(chain.call(given.call(), _at(chain, at)))


@_method("eth_estimateGas")
def _estimate(chain: EmbeddedChain, given: CallObject, at: Tag | BlockName | None = None) -> str:
    return hex(chain.estimate_gas(given.call(), "pending" if at is None else _at(chain, at)))


@_method("eth_sendRawTransaction")
def _send_raw(chain: EmbeddedChain, raw: Hex) -> str:
    return to_hex(chain.send(raw))


@_method("eth_sendTransaction")
def _send(chain: EmbeddedChain, given: CallObject) -> str:
    if given.chain_id not in (CHAIN_ID, None):
        raise RefusedError(f"invalid chain id for signer: have {given.chain_id} want {CHAIN_ID}")
    fee, tip = given.max_fee_per_gas, given.max_priority_fee_per_gas
    if given.gas_price is not None:
        fee = tip = given.gas_price
    return to_hex(
        chain.send_from_faucet(given.call(), gas=given.gas, nonce=given.nonce, max_fee=fee, tip=tip)
    )


@_method("eth_getTransactionByHash")
def _transaction(chain: EmbeddedChain, transaction_hash: Bytes32) -> Json | None:
    block = chain.block_of(transaction_hash)
    return show_transaction(block, block.receipt) if block and block.receipt else None


@_method("eth_getTransactionReceipt")
def _receipt(chain: EmbeddedChain, transaction_hash: Bytes32) -> Json | None:
    block = chain.block_of(transaction_hash)
    return show_receipt(block, block.receipt) if block and block.receipt else None


@_method("eth_getLogs")
def _logs(chain: EmbeddedChain, wanted: LogFilter) -> list[Json]:
    if wanted.block_hash:
        first = last = _number(chain, BlockName.model_validate({"blockHash": wanted.block_hash}))
    else:
        first, last = _number(chain, wanted.from_block), _number(chain, wanted.to_block)
    return [show_log(log) for log in chain.logs(first, last, wanted.address, wanted.topics or ())]


@_method("evm_mine")
def _mine(chain: EmbeddedChain, timestamp: Quantity | None = None) -> str:
    chain.mine(timestamp)
    return "0x0"


@_method("evm_increaseTime")
def _increase_time(chain: EmbeddedChain, seconds: Quantity) -> int:
    return chain.increase_time(seconds)


@_method("evm_setNextBlockTimestamp")
def _set_next_timestamp(chain: EmbeddedChain, timestamp: Quantity) -> None:
    chain.set_next_timestamp(timestamp)


@_method("evm_revert")
def _revert(chain: EmbeddedChain, snapshot: Quantity) -> bool:
    return chain.revert(snapshot)
