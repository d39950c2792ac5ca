# pragma version 0.4.3
"""
@title Who has earned what, at a cost that doesn't grow with the number of owners
@license Apache-2.0
@dev An offer numbers its requests. A dataset is in each whole-offer request whose number lies
     between its confirmation and its revocation. Completing one sets a bit, and a dataset has
     earned one use for each such bit in its range.
"""

# The status of an offer or a dataset. Zero is "never seen", and ENDED is final.
ACTIVE: constant(uint256) = 1
ENDED: constant(uint256) = 2

# Each counter grows by one for tens of thousands of gas, so 48 bits can't fill.
FIELD: constant(uint256) = 2**48 - 1

REQUESTS_PER_WORD: constant(uint256) = 128

# One payout reads at most this many words for a dataset. The next goes on from there.
MAX_WORDS: constant(uint256) = 256

struct Offer:
    status: uint256
    requests: uint256  # the next request's number
    uses: uint256  # reserved or spent
    datasets: uint256  # active now

struct Holding:
    status: uint256
    start: uint256  # the first request that is not yet in `counted`
    end: uint256  # once revoked: the first request that it is not in
    counted: uint256  # uses by subsets, and by whole-offer requests before `start`
    paid: uint256  # uses paid out

_offers: HashMap[bytes32, uint256]
_holdings: HashMap[bytes32, HashMap[bytes32, uint256]]

# Two bits for each request. Low half: it is settled. High half: the whole offer earned from it.
_outcomes: HashMap[bytes32, HashMap[uint256, uint256]]


@internal
@view
def offer(terms: bytes32) -> Offer:
    word: uint256 = self._offers[terms]
    return Offer(
        status=word & FIELD,
        requests=(word >> 48) & FIELD,
        uses=(word >> 96) & FIELD,
        datasets=word >> 144,
    )


@internal
def save_offer(terms: bytes32, o: Offer):
    self._offers[terms] = o.status | (o.requests << 48) | (o.uses << 96) | (o.datasets << 144)


@internal
@view
def holding(terms: bytes32, dataset: bytes32) -> Holding:
    word: uint256 = self._holdings[terms][dataset]
    return Holding(
        status=word & FIELD,
        start=(word >> 48) & FIELD,
        end=(word >> 96) & FIELD,
        counted=(word >> 144) & FIELD,
        paid=word >> 192,
    )


@internal
def save_holding(terms: bytes32, dataset: bytes32, h: Holding):
    self._holdings[terms][dataset] = (
        h.status | (h.start << 48) | (h.end << 96) | (h.counted << 144) | (h.paid << 192)
    )


@internal
def settle(terms: bytes32, number: uint256, whole_offer_earned: bool):
    bits: uint256 = 1 | (convert(whole_offer_earned, uint256) << REQUESTS_PER_WORD)
    self._outcomes[terms][number // REQUESTS_PER_WORD] |= bits << (number % REQUESTS_PER_WORD)


@internal
@view
def paid_up(terms: bytes32, before: Holding) -> Holding:
    """
    @return The holding as it stands after a payout. The rise in `paid` is the uses owed.
    """
    h: Holding = before
    if h.status == 0:
        return h
    end: uint256 = h.end
    if h.status == ACTIVE:
        end = self.offer(terms).requests

    # `start` only passes settled requests. Uses beyond an open one are paid now and counted again.
    position: uint256 = h.start
    beyond: uint256 = 0
    for _: uint256 in range(MAX_WORDS):
        if position >= end:
            break
        offset: uint256 = position % REQUESTS_PER_WORD
        width: uint256 = min(end - position, REQUESTS_PER_WORD - offset)
        mask: uint256 = ((1 << width) - 1) << offset
        word: uint256 = self._outcomes[terms][position // REQUESTS_PER_WORD]
        uses: uint256 = self._count_bits((word >> REQUESTS_PER_WORD) & mask)
        if position == h.start and word & mask == mask:
            h.counted += uses
            h.start += width
        else:
            beyond += uses
        position += width
    h.paid = h.counted + beyond
    return h


@internal
@pure
def _count_bits(bits: uint256) -> uint256:
    # Sums in pairs, in nibbles and in bytes. At most 128 bits are set, so the total fits a byte.
    n: uint256 = bits - ((bits >> 1) & (max_value(uint256) // 3))
    n = (n & (max_value(uint256) // 5)) + ((n >> 2) & (max_value(uint256) // 5))
    n = (n + (n >> 4)) & (max_value(uint256) // 17)
    return n % 255
