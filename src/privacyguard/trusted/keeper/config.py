"""What a keeper's operator decides."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, field_validator, model_validator

from privacyguard.trusted.attestation.trust import Trust
from privacyguard.trusted.chain.fees import DEFAULT_CEILING_GWEI
from privacyguard.trusted.protocol.chain_settings import ChainSettings, Url, origin
from privacyguard.trusted.protocol.encoding import NO_ADDRESS, Address, Model
from privacyguard.trusted.wire.keeper_messages import KeeperSettings
from privacyguard.trusted.wire.listen import Listen


class KeeperConfig(Model):
    listen: Listen = Listen()
    state: Path
    store: str

    # Owners rely on these, so the keeper's keys derive from them.
    name: str = ""
    rpc: Url = Field(repr=False)
    witnesses: tuple[Url, ...] = Field((), max_length=8, repr=False)
    chain: ChainSettings
    cees: Trust
    owners: tuple[Address, ...] = ()  # an agent for each; none: a broker

    # The operator may change these at any time.
    fee_percent: Annotated[float, Field(strict=True, ge=0, le=100)] = 0
    min_fee: str | None = None
    payee: Address | None = None
    admit: tuple[Address, ...] | None = None
    gas_budget: str = "0.05 ETH"
    max_fee_gwei: Annotated[int, Field(ge=1)] = DEFAULT_CEILING_GWEI
    payout_threshold: str | None = None
    max_unpaid_runs: Annotated[int, Field(ge=1)] = 32
    max_uploads: Annotated[int, Field(ge=1, le=128)] = 16  # at once; others wait their turn
    max_checks: Annotated[int, Field(ge=1)] = 2
    retire: Annotated[bool, Field(strict=True)] = False

    @field_validator("fee_percent")
    @classmethod
    def _whole_basis_points(cls, percent: float) -> float:
        if round(percent, 2) != percent:
            raise ValueError("write it with at most two decimals")
        return percent

    @field_validator("payee")
    @classmethod
    def _can_be_paid(cls, payee: str | None) -> str | None:
        if payee == NO_ADDRESS:
            raise ValueError("nobody can collect fees at the zero address")
        return payee

    @model_validator(mode="after")
    def _one_role(self) -> Self:
        if self.owners and self.admit is not None:
            raise ValueError("`admit` is for a broker, since an agent serves only its owner")
        if len({origin(url) for url in (self.rpc, *self.witnesses)}) <= len(self.witnesses):
            raise ValueError("one provider would count twice. Give each witness another origin")
        return self

    def settings(self, owner: str | None) -> KeeperSettings:
        return KeeperSettings(
            name=self.name,
            owner=owner,
            chain=self.chain,
            rpc_origin=origin(self.rpc),
            cees=self.cees.for_role("cee"),
            witnesses=tuple(sorted(map(origin, self.witnesses))) or None,
        )
