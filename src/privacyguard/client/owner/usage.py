"""An owner's audit trail."""

from privacyguard.client.chain import proofs
from privacyguard.client.signer import Signer
from privacyguard.client.views import Usage, Use, dataset_view
from privacyguard.trusted.protocol.encoding import to_hex
from privacyguard.trusted.protocol.units import to_time


def usage_of(signer: Signer) -> Usage:
    uses, datasets, owed = [], [], 0
    with signer.connection.index.checked(proofs.datasets_of(signer.address)) as ledger:
        for holding in ledger.by_owner.get(signer.address, ()):
            listing = ledger.listings[holding.dataset.terms]
            datasets.append(dataset_view(ledger, holding.dataset))
            owed += listing.earned(holding) - holding.collected
            uses += [
                Use(
                    offer=listing.number,
                    dataset=to_hex(holding.dataset.id),
                    consumer=escrow.request.consumer,
                    operation=listing.document.operation.name if listing.readable else "unknown",
                    time=to_time(escrow.time),
                    state=escrow.state,
                    earned=listing.terms.net_price if escrow.state == "completed" else 0,
                    transaction=to_hex(escrow.transactions[escrow.state]),
                )
                for escrow in listing.escrows
                if escrow.covers(holding)
            ]
    return Usage(
        uses=tuple(sorted(uses, key=lambda use: use.time)),
        datasets=tuple(datasets),
        withdrawable=owed + signer.connection.market.credit(signer.address),
    )
