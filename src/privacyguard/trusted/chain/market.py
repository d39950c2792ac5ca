"""Typed calls to the market. Writing methods only build a call; a `Sender` sends it."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import rlp

from privacyguard.chain import abi
from privacyguard.chain.fees import DEFAULT_CEILING_GWEI, GWEI
from privacyguard.chain.flight import Call, Route
from privacyguard.chain.receipts import Mined
from privacyguard.chain.rpc import Rpc
from privacyguard.chain.sender import Sender
from privacyguard.chain.token import Token
from privacyguard.errors import InputError
from privacyguard.protocol import merkle
from privacyguard.protocol.chain_settings import ChainSettings
from privacyguard.protocol.encoding import NO_ADDRESS, checksummed, from_hex, keccak, to_hex
from privacyguard.protocol.ledger import Escrow, Listing
from privacyguard.protocol.signing import ChainKey
from privacyguard.protocol.structs import Dataset, Enrolment, Request, Terms
from privacyguard.protocol.units import ETHER, Currency


def deploy(rpc: Rpc, key: ChainKey, token: str | None = None) -> ChainSettings:
    if token:
        Token(rpc, token).currency()
    chain_id = rpc.number("eth_chainId")
    receipt = Sender(Route(rpc, chain_id, key)).send(
        Call(None, abi.deployment(token or NO_ADDRESS))
    )
    return ChainSettings.parse(
        {"chain_id": chain_id, "market": receipt.created, "start_block": receipt.block},
        "The node's receipt",
    )


class Market:
    def __init__(self, rpc: Rpc, settings: ChainSettings) -> None:
        self.rpc, self.settings = rpc, settings
        self.address, self.domain = settings.market, settings.domain

    def check_deployed(self) -> None:
        """Money and keys rest on the contract's rules, so no other code will do."""
        chain_id = self.rpc.number("eth_chainId")
        if chain_id != self.settings.chain_id:
            raise InputError(
                f"The node serves chain {chain_id}, and the market is on chain "
                f"{self.settings.chain_id}. Check the RPC URL.",
                code="other-chain",
            )
        # The token's address follows the code, as one word.
        code = self.rpc.call("eth_getCode", self.address, "latest")
        runtime, token = code[:-64], "0x" + code[-40:]
        if runtime != abi.artifact()["bytecode_runtime"] or not self._born_clean(token):
            raise InputError(
                f"No PrivacyGuard market was deployed at {self.address} in block "
                f"{self.settings.start_block}. Check `market` and `start_block`.",
                code="no-market",
            )

    def _born_clean(self, token: str) -> bool:
        """Another constructor could install the same code, and leave its author a credit."""
        block = self.rpc.call("eth_getBlockByNumber", hex(self.settings.start_block), True)
        creation = to_hex(abi.deployment(token))
        return any(
            keccak(rlp.encode([from_hex(sent["from"]), int(sent["nonce"], 16)]))[12:]
            == from_hex(self.address)
            for sent in (block["transactions"] if block else ())
            if sent.get("to") is None and sent.get("input") == creation
        )

    @cached_property
    def currency(self) -> Currency:
        token = checksummed(self._ask("token"))
        return ETHER if token == NO_ADDRESS else Token(self.rpc, token).currency()

    def sender(self, key: ChainKey, max_fee_gwei: int = DEFAULT_CEILING_GWEI) -> Sender:
        chain, ceiling = self.settings, max_fee_gwei * GWEI
        return Sender(
            Route(self.rpc, chain.chain_id, key, ceiling, chain.block_time, chain.confirmations)
        )

    # What the head of the chain says, confirmed or not.

    def balance(self, account: str) -> int:
        """In the market's currency."""
        token = self.currency.token
        return Token(self.rpc, token).balance(account) if token else self.rpc.balance(account)

    def credit(self, account: str) -> int:
        return int(self._ask("credit", account))

    def stands(self, request: Request) -> bool:
        return bool(self._ask("requests", request.terms, request.number) == request.hash)

    def knows(self, dataset: Dataset) -> bool:
        return bool(self._ask("datasetState", dataset.terms, dataset.id)[0])

    def is_revoked(self, dataset: Dataset) -> bool:
        return bool(self._ask("datasetState", dataset.terms, dataset.id)[0] == 2)

    def is_signed(self, signer: str, statement: bytes, signature: bytes) -> bool:
        """By the signer's key, or by the signer as an ERC-1271 wallet."""
        if self.domain.signer(statement, signature) == signer:
            return True
        return bool(self._ask("isSigned", signer, statement, signature))

    def payable(self, account: str, claims: Sequence[tuple[Terms, Dataset]]) -> int:
        """What `withdraw` would pay."""
        return int(self._answer("withdraw", self.withdraw(account, claims)))

    def withdrawn(self, receipt: Mined) -> int:
        ours = (log for log in receipt.logs if checksummed(log["address"]) == self.address)
        events = map(abi.decode_event, ours)
        return sum(event.args["amount"] for event in events if event.name == "Withdrawn")

    # Offers.

    def open(self, terms: Terms, consent: bytes, consumers: Sequence[str], document: bytes) -> Call:
        return self._call("open", terms.abi(), consent, consumers, document)

    def close(self, terms: Terms, signature: bytes = b"") -> Call:
        return self._call("close", terms.abi(), signature)

    def announce(self, url: str) -> Call:
        return self._call("announce", url)

    def retire(self) -> Call:
        return self._call("retire")

    # Datasets.

    def register(self, terms: Terms, enrolment: Enrolment, confirmation: bytes) -> Call:
        return self._call("register", terms.abi(), enrolment.abi(), confirmation)

    def confirm(self, terms: Terms, batch: Sequence[tuple[Enrolment, bytes]]) -> Call:
        return self._call("confirm", terms.abi(), [(e.abi(), signed) for e, signed in batch])

    def revoke(self, dataset: Dataset) -> Call:
        return self._call("revoke", dataset.abi())

    def revoke_signed(self, batch: Sequence[tuple[Dataset, bytes]]) -> Call:
        return self._call("revokeSigned", [(dataset.abi(), signed) for dataset, signed in batch])

    def withdraw(self, account: str, claims: Sequence[tuple[Terms, Dataset]]) -> Call:
        return self._call("withdraw", account, [(t.abi(), d.rows, d.content) for t, d in claims])

    # Jobs.

    def request(
        self,
        job: bytes,
        consumer: str,
        orders: Sequence[tuple[Listing, Sequence[bytes]]],
        total: int,
    ) -> Call:
        """Each order is an offer and its subset, which is empty for the whole offer."""
        data = abi.encode_call(
            "request",
            job,
            orders[0][0].terms.operation,
            total,
            [dataset for _, subset in orders for dataset in subset],
            [
                (listing.terms.abi(), len(subset), merkle.proof(listing.consumers, consumer))
                for listing, subset in orders
            ],
        )
        return Call(self.address, data, 0 if self.currency.token else total)

    def commit(self, run: bytes, commitments: Sequence[tuple[Request, bytes]]) -> Call:
        return self._call("computationComplete", run, [(r.abi(), h) for r, h in commitments])

    def complete(self, reveals: Sequence[tuple[Escrow, bytes]]) -> Call:
        return self._call(
            "completeTransaction",
            [dataset for escrow, _ in reveals for dataset in escrow.subset],
            [(escrow.request.abi(), share, len(escrow.subset)) for escrow, share in reveals],
        )

    def cancel(self, requests: Sequence[Request]) -> Call:
        return self._call("cancel", [request.abi() for request in requests])

    def reject(self, requests: Sequence[Request], signature: bytes = b"") -> Call:
        return self._call("reject", signature, [request.abi() for request in requests])

    def _call(self, name: str, *args: object) -> Call:
        return Call(self.address, abi.encode_call(name, *args))

    def _ask(self, name: str, *args: object) -> Any:
        return self._answer(name, self._call(name, *args))

    def _answer(self, name: str, call: Call) -> Any:
        answer = self.rpc.call("eth_call", {"to": call.to, "data": to_hex(call.data)}, "latest")
        return abi.decode_answer(name, from_hex(answer))
