# pragma version 0.4.3
# pragma evm-version cancun
# pragma nonreentrancy on
"""
@title PrivacyGuard market
@license Apache-2.0
@notice Sells uses of private data. It has no admin, no upgrade and no self-destruct.
"""

from .modules import books
from .modules import datasets
from .modules import escrow
from .modules import money
from .modules import offers

initializes: books
initializes: money
initializes: offers[books := books]
initializes: datasets[books := books, money := money, offers := offers]
initializes: escrow[books := books, money := money, offers := offers]

exports: (
    offers.open,
    offers.close,
    offers.announce,
    offers.retire,
    offers.offerCount,
    offers.offerState,
    offers.retired,
    datasets.register,
    datasets.confirm,
    datasets.revoke,
    datasets.revokeSigned,
    datasets.withdraw,
    datasets.datasetState,
    datasets.isSigned,
    escrow.request,
    escrow.computationComplete,
    escrow.completeTransaction,
    escrow.cancel,
    escrow.reject,
    escrow.requests,
    money.credit,
    money.token,
)


@deploy
def __init__(token: address):
    """
    @param token The ERC-20 token that all prices are in, or the zero address for ether.
    """
    money.__init__(token)
