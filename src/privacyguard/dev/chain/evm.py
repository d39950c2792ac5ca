"""The devnet's chain: one block for each transaction, in memory and optionally on disk."""

import bisect
import os
import threading
import time
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

from eth.constants import BLANK_ROOT_HASH
from eth.db.atomic import AtomicDB
from eth.db.trie import make_trie_root_and_nodes
from eth.vm.execution_context import ExecutionContext
from eth.vm.forks.london.headers import calculate_expected_base_fee_per_gas
from eth.vm.forks.prague.blocks import PragueBlockHeader

from privacyguard.dev.chain import execution
from privacyguard.dev.chain.execution import BLOCK_GAS, Call, Outcome, RefusedError, State
from privacyguard.dev.chain.journal import Clock, Genesis, Journal, Mined
from privacyguard.dev.chain.transactions import (
    CHAIN_ID,
    Transaction,
    read_transaction,
    sign_transaction,
)
from privacyguard.trusted.protocol.signing import ChainKey

FAUCET_BALANCE = 10**12 * 10**18
TIP = 10**9
_FIRST_BASE_FEE = 10**9
_LAST_TIMESTAMP = 2**63

At = int | Literal["latest", "pending"]


@dataclass(frozen=True)
class Log:
    block_number: int
    block_hash: bytes
    timestamp: int
    transaction_hash: bytes
    index: int
    address: bytes
    topics: tuple[bytes, ...]
    data: bytes


@dataclass(frozen=True)
class Receipt:
    transaction: Transaction
    outcome: Outcome


@dataclass(frozen=True)
class Block:
    header: Any
    """py-evm's header, whose fields are made at run time."""
    receipt: Receipt | None = None
    logs: tuple[Log, ...] = ()


class EmbeddedChain:
    """Safe to share between threads. With a folder, it is on disk before any method returns."""

    def __init__(self, folder: Path | None = None) -> None:
        self._lock = threading.RLock()
        self._db = AtomicDB()
        self._blocks: list[Block] = []
        self._by_hash: dict[bytes, Block] = {}
        self._by_transaction: dict[bytes, Block] = {}
        self._logs: list[Log] = []
        self._clock = Clock()
        self._snapshots: dict[int, tuple[int, Clock]] = {}
        self._snapshots_taken = 0
        genesis = Genesis(timestamp=int(time.time()), seed=os.urandom(32))
        self._journal = None if folder is None else Journal(folder, genesis)
        if self._journal is None:
            self._begin(genesis)
            return
        try:
            self._replay(self._journal)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        """Frees the folder for another chain."""
        with self._lock:
            if self._journal:
                self._journal.close()

    @property
    def faucet(self) -> bytes:
        return bytes.fromhex(self._faucet_key.address[2:])

    @property
    def height(self) -> int:
        return len(self._blocks) - 1

    def block(self, at: At) -> Block | None:
        with self._lock:
            if at == "pending":
                return Block(self._next_header(self._next_timestamp()))
            if at == "latest":
                return self._blocks[-1]
            return self._blocks[at] if 0 <= at <= self.height else None

    def block_by_hash(self, block_hash: bytes) -> Block | None:
        with self._lock:
            return self._by_hash.get(block_hash)

    def block_of(self, transaction_hash: bytes) -> Block | None:
        with self._lock:
            return self._by_transaction.get(transaction_hash)

    def base_fee(self, number: int | None = None) -> int:
        """Of a block up to the next one, which is the default."""
        with self._lock:
            if number is not None and number <= self.height:
                return int(self._blocks[number].header.base_fee_per_gas)
            return calculate_expected_base_fee_per_gas(self._blocks[-1].header)

    def logs(
        self,
        first: int,
        last: int,
        addresses: Collection[bytes] = (),
        topics: Sequence[Collection[bytes]] = (),
    ) -> list[Log]:
        """An empty collection of addresses, or of topics at a position, matches any."""
        with self._lock:
            start = bisect.bisect_left(self._logs, first, key=lambda log: log.block_number)
            end = bisect.bisect_right(self._logs, last, key=lambda log: log.block_number)
            in_range = self._logs[start:end]
        return [
            log
            for log in in_range
            if (not addresses or log.address in addresses)
            and len(log.topics) >= len(topics)
            and all(
                not any_of or t in any_of for any_of, t in zip(topics, log.topics, strict=False)
            )
        ]

    def state(self, at: At) -> Any:
        """A py-evm state to read. Changes to it are thrown away."""
        return self._open(self._header(at))

    def call(self, call: Call, at: At = "latest") -> bytes:
        return execution.simulate(self.state(at), call)

    def estimate_gas(self, call: Call, at: At = "pending") -> int:
        header = self._header(at)
        return execution.estimate(lambda: self._open(header), call)

    def send(self, raw: bytes) -> bytes:
        """Mines a signed transaction, even one that reverts, and returns its hash."""
        transaction = read_transaction(raw)
        with self._lock:
            self._commit(self._build(self._next_timestamp(), transaction))
        return transaction.hash

    def send_from_faucet(
        self,
        call: Call,
        *,
        gas: int | None = None,
        nonce: int | None = None,
        max_fee: int | None = None,
        tip: int | None = None,
    ) -> bytes:
        """Signs and sends the call, filling in what is not given."""
        if call.sender != self.faucet:
            raise RefusedError("unknown account")
        with self._lock:
            if tip is None:
                tip = TIP if max_fee is None else min(TIP, max_fee)
            call = replace(
                call,
                gas=self.estimate_gas(call) if gas is None else gas,
                max_fee_per_gas=self.base_fee() + tip if max_fee is None else max_fee,
                max_priority_fee_per_gas=tip,
            )
            if nonce is None:
                nonce = self.state("latest").get_nonce(call.sender)
            return self.send(sign_transaction(call, nonce, self._faucet_key))

    def mine(self, timestamp: int | None = None) -> None:
        with self._lock:
            if timestamp is not None:
                self.set_next_timestamp(timestamp)
            self._commit(self._build(self._next_timestamp(), None))

    def increase_time(self, seconds: int) -> int:
        """Returns how far the chain's time now is ahead of the wall clock."""
        with self._lock:
            # A burst of blocks runs ahead of the clock, and that lead must not swallow the jump.
            lead = self._blocks[-1].header.timestamp - int(time.time())
            offset = max(self._clock.offset, lead) + seconds
            self._set_clock(Clock(offset=offset, pinned=self._clock.pinned))
            return self._clock.offset

    def set_next_timestamp(self, timestamp: int) -> None:
        with self._lock:
            if timestamp <= (latest := self._blocks[-1].header.timestamp):
                raise RefusedError(f"timestamp {timestamp} is not after the last block's, {latest}")
            self._set_clock(Clock(offset=timestamp - int(time.time()), pinned=timestamp))

    def snapshot(self) -> int:
        if self._journal:
            raise RefusedError("a chain that is kept in a folder has no snapshots")
        with self._lock:
            self._snapshots_taken += 1
            self._snapshots[self._snapshots_taken] = (self.height, self._clock)
            return self._snapshots_taken

    def revert(self, snapshot: int) -> bool:
        """Goes back to a snapshot, which uses up that one and all later ones."""
        with self._lock:
            if snapshot not in self._snapshots:
                return False
            height, self._clock = self._snapshots[snapshot]
            self._snapshots = {n: kept for n, kept in self._snapshots.items() if n < snapshot}
            for block in self._blocks[height + 1 :]:
                del self._by_hash[block.header.hash]
                del self._logs[len(self._logs) - len(block.logs) :]
                if block.receipt:
                    del self._by_transaction[block.receipt.transaction.hash]
            # A new list, since calls that are still running read the old one.
            self._blocks = self._blocks[: height + 1]
            return True

    def _begin(self, genesis: Genesis) -> None:
        # The faucet is new for each chain, so the genesis hash and the faucet's contracts are too.
        self._faucet_key = ChainKey(genesis.faucet_key)
        header = _empty_header(0, genesis.timestamp, bytes(32), BLANK_ROOT_HASH, _FIRST_BASE_FEE)
        state = self._open(header)
        state.set_balance(self.faucet, FAUCET_BALANCE)
        state.persist()
        self._add(Block(header.copy(state_root=state.state_root)))

    def _replay(self, journal: Journal) -> None:
        genesis, steps = journal.read()
        self._begin(genesis)
        for line, step in enumerate(steps, start=2):
            if isinstance(step, Clock):
                self._clock = step
                continue
            try:
                transaction = read_transaction(step.transaction) if step.transaction else None
                block = self._build(step.timestamp, transaction)
            except RefusedError:
                raise journal.damaged(line) from None
            if block.header.hash != step.hash:
                raise journal.damaged(line)
            self._add(block)

    def _header(self, at: At) -> Any:
        if (block := self.block(at)) is None:
            raise RefusedError("header not found")
        return block.header

    def _next_timestamp(self) -> int:
        earliest: int = self._blocks[-1].header.timestamp + 1
        return self._clock.pinned or max(earliest, int(time.time()) + self._clock.offset)

    def _next_header(self, timestamp: int) -> Any:
        parent = self._blocks[-1].header
        return _empty_header(
            self.height + 1, timestamp, parent.hash, parent.state_root, self.base_fee()
        )

    def _open(self, header: Any) -> Any:
        # Needs no lock: a state root's trie nodes are never changed or deleted.
        blocks = self._blocks
        context = ExecutionContext(
            coinbase=header.coinbase,
            timestamp=header.timestamp,
            block_number=header.block_number,
            difficulty=0,
            mix_hash=header.mix_hash,
            gas_limit=BLOCK_GAS,
            prev_hashes=(blocks[n].header.hash for n in reversed(range(header.block_number))),
            chain_id=CHAIN_ID,
            base_fee_per_gas=header.base_fee_per_gas,
            excess_blob_gas=0,
        )
        return State(self._db, context, header.state_root)

    def _build(self, timestamp: int, transaction: Transaction | None) -> Block:
        header = self._next_header(timestamp)
        if transaction is None:
            return Block(header)
        if transaction.hash in self._by_transaction:
            raise RefusedError("already known")
        state = self._open(header)
        nonce, expected = transaction.signed.nonce, state.get_nonce(transaction.call.sender)
        if nonce != expected:
            fault = "low" if nonce < expected else "high"
            raise RefusedError(f"nonce too {fault}: next nonce {expected}, tx nonce {nonce}")
        outcome = execution.transact(state, transaction.call)
        state.persist()
        status = b"\x01" if outcome.succeeded else b""
        receipt = transaction.signed.make_receipt(status, outcome.gas_used, outcome.logs)
        header = header.copy(
            state_root=state.state_root,
            transaction_root=make_trie_root_and_nodes([transaction.signed])[0],
            receipt_root=make_trie_root_and_nodes([receipt])[0],
            bloom=receipt.bloom,
            gas_used=outcome.gas_used,
        )
        logs = tuple(
            Log(
                block_number=header.block_number,
                block_hash=header.hash,
                timestamp=timestamp,
                transaction_hash=transaction.hash,
                index=index,
                address=address,
                topics=tuple(topic.to_bytes(32) for topic in topics),
                data=data,
            )
            for index, (address, topics, data) in enumerate(outcome.logs)
        )
        return Block(header, Receipt(transaction, outcome), logs)

    def _commit(self, block: Block) -> None:
        if self._journal:
            raw = block.receipt.transaction.raw if block.receipt else None
            header = block.header
            self._journal.append(
                Mined(timestamp=header.timestamp, transaction=raw, hash=header.hash)
            )
        self._add(block)

    def _add(self, block: Block) -> None:
        self._by_hash[block.header.hash] = block
        if block.receipt:
            self._by_transaction[block.receipt.transaction.hash] = block
        self._logs += block.logs
        self._blocks.append(block)
        self._clock = Clock(offset=self._clock.offset)

    def _set_clock(self, clock: Clock) -> None:
        if time.time() + clock.offset > _LAST_TIMESTAMP:
            raise RefusedError("timestamp is too far ahead")
        if self._journal:
            self._journal.append(clock)
        self._clock = clock


def _empty_header(number: Any, timestamp: int, parent: Any, state_root: Any, base_fee: int) -> Any:
    return PragueBlockHeader(
        difficulty=0,
        block_number=number,
        gas_limit=BLOCK_GAS,
        timestamp=timestamp,
        parent_hash=parent,
        state_root=state_root,
        nonce=bytes(8),
        base_fee_per_gas=base_fee,
    )
