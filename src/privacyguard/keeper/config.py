"""What a keeper's operator decides."""

from pathlib import Path
from typing import Annotated

from pydantic import Field

from privacyguard.attestation.trust import Trust
from privacyguard.protocol.chain_settings import ChainSettings, Url, origin
from privacyguard.protocol.encoding import Address, Model
from privacyguard.wire.keeper_messages import KeeperSettings
from privacyguard.wire.listen import Listen


class KeeperConfig(Model):
    listen: Listen = Listen()
    state: Path
    store: str

    # Owners rely on these, so the keeper's keys derive from them.
    name: str = ""
    rpc: Url
    chain: ChainSettings
    cees: Trust
    owners: tuple[Address, ...] = ()  # an agent for each; none: a broker

    # The operator may change these at any time.
    fee_percent: Annotated[float, Field(ge=0, le=100)] = 0
    min_fee: str | None = None
    payee: Address | None = None
    admit: tuple[Address, ...] | None = None
    gas_budget: str = "0.05 ETH"
    payout_threshold: str | None = None
    max_unpaid_runs: Annotated[int, Field(ge=1)] = 32
    retire: bool = False

    def settings(self, owner: str | None) -> KeeperSettings:
        return KeeperSettings(
            name=self.name,
            owner=owner,
            chain=self.chain,
            rpc_origin=origin(self.rpc),
            cees=self.cees.for_role("cee"),
        )
