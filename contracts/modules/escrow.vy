# pragma version 0.4.3
# pragma nonreentrancy on
"""
@title Requests: escrow, and the swap of a share for the payment
@license Apache-2.0
@dev Storage holds one hash for each open request. Calls pass the struct, and events carry it.
"""

from . import books
from . import consumers
from . import money
from . import offers
from . import signatures

uses: books
uses: money
uses: offers

MAX_OFFERS: constant(uint256) = 200
MAX_PICKS: constant(uint256) = 256

struct Order:
    terms: offers.Terms
    picks: uint256  # how many of the call's `picks` are this offer's; zero: the whole offer
    proof: DynArray[bytes32, consumers.MAX_DEPTH]

struct Request:
    terms: bytes32
    number: uint256
    consumer: address
    keeper: address
    payee: address
    amount: uint256
    fees: uint256
    subset: bytes32  # zero: the whole offer
    timeout: uint256
    deadline: uint256
    shareHash: bytes32  # zero until committed

struct Commitment:
    request: Request
    shareHash: bytes32

struct Reveal:
    request: Request
    share: bytes32
    picks: uint256

REJECT: constant(bytes32) = keccak256("Reject(bytes32 requests)")

requests: public(HashMap[bytes32, HashMap[uint256, bytes32]])

# Vyper puts a function's variables after the whole bound of its array arguments, and memory is
# paid for up to the last word touched. So the three calls of a job have no variables: they copy
# their arrays here, and a job on one offer doesn't pay for the memory of two hundred. A lone
# commitment or reveal needs no loop, and is spared the copy too.
_orders: transient(DynArray[Order, MAX_OFFERS])
_commitments: transient(DynArray[Commitment, MAX_OFFERS])
_reveals: transient(DynArray[Reveal, MAX_OFFERS])
_picks: transient(DynArray[bytes32, MAX_PICKS])

event Requested:
    job: indexed(bytes32)
    request: Request

event Picked:
    terms: bytes32
    number: uint256
    dataset: bytes32

event Committed:
    terms: bytes32
    number: uint256
    run: bytes32
    shareHash: bytes32
    deadline: uint256

event Completed:
    terms: bytes32
    number: uint256
    share: bytes32

event Refunded:
    terms: bytes32
    number: uint256
    useReturned: bool


@external
@payable
def request(
    job: bytes32,
    operation: bytes32,
    maxTotal: uint256,
    picks: DynArray[bytes32, MAX_PICKS],
    orders: DynArray[Order, MAX_OFFERS],
):
    """
    @notice Escrows the price of one job at each of its offers, and reserves a use of each.
    @param picks The datasets of each subset, in the order of `orders`, each subset increasing.
    @param orders In increasing order of the hash of their terms.
    """
    self._picks = picks
    self._orders = orders
    self._request_all(job, operation, maxTotal, msg.value)


@external
def computationComplete(run: bytes32, commitments: DynArray[Commitment, MAX_OFFERS]):
    """
    @notice The consumer holds the encrypted result, and will pay for the shares with these hashes.
    """
    if len(commitments) == 1:
        self._commit(run, commitments[0])
        return
    self._commitments = commitments
    self._commit_all(run)


@external
def completeTransaction(picks: DynArray[bytes32, MAX_PICKS], reveals: DynArray[Reveal, MAX_OFFERS]):
    """
    @notice Publishes shares and pays the owners.
    @dev A request that is settled already is passed over. Otherwise a consumer who saw the shares
         pending could complete the cheapest first, and so revert the payment of all the others.
    """
    self._picks = picks
    if len(reveals) == 1:
        self._complete_one(reveals[0])
        return
    self._reveals = reveals
    self._complete_all()


@external
def cancel(overdue: DynArray[Request, MAX_OFFERS]):
    """
    @notice Anyone refunds requests from their deadline on.
    """
    for r: Request in overdue:
        assert block.timestamp >= r.deadline, "not overdue"
        # After a commitment the share may have been seen, so that use stays spent.
        self._refund(r, r.shareHash == empty(bytes32))


@external
def reject(signature: Bytes[signatures.MAX_LENGTH], rejected: DynArray[Request, MAX_OFFERS]):
    """
    @notice One keeper's requests are refunded at once.
    @param signature The keeper's, unless the keeper is the sender. It covers the requests as they
           stand, so one given before a commitment is void after it.
    """
    assert len(rejected) != 0, "no requests"
    keeper: address = rejected[0].keeper
    covered: bytes32 = empty(bytes32)
    for r: Request in rejected:
        assert r.keeper == keeper, "not the keeper"
        covered = keccak256(abi_encode(covered, keccak256(abi_encode(r))))
        self._refund(r, True)
    assert msg.sender == keeper or signatures.signed(
        keeper, keccak256(abi_encode(REJECT, covered)), signature
    ), "not the keeper"


@internal
def _request_all(job: bytes32, operation: bytes32, max_total: uint256, sent: uint256):
    size: uint256 = len(self._orders)
    assert size != 0, "no requests"
    total: uint256 = 0
    taken: uint256 = 0
    previous: bytes32 = empty(bytes32)
    for order: Order in self._orders:
        id: bytes32 = offers.hash(order.terms)
        assert convert(id, uint256) > convert(previous, uint256), "offers not increasing"
        previous = id
        offer: books.Offer = offers.live(id, order.terms.keeper, order.terms.expires)
        assert order.terms.operation == operation, "other operation"
        assert size == 1 or order.terms.allowCombining, "no combining"
        assert consumers.admits(order.terms.consumers, msg.sender, order.proof), "not listed"
        assert order.terms.maxUses == 0 or offer.uses < convert(
            order.terms.maxUses, uint256
        ), "used up"

        count: uint256 = offer.datasets
        subset: bytes32 = empty(bytes32)
        if order.picks != 0:
            assert order.terms.allowSubsets, "no subsets"
            count = order.picks
            subset = self._pick(id, offer.requests, taken, count)
            taken += count
        assert count != 0, "no datasets"

        r: Request = Request(
            terms=id,
            number=offer.requests,
            consumer=msg.sender,
            keeper=order.terms.keeper,
            payee=order.terms.payee,
            amount=count * convert(order.terms.price, uint256),
            fees=count * convert(order.terms.fee, uint256),
            subset=subset,
            timeout=convert(order.terms.timeout, uint256),
            deadline=block.timestamp + convert(order.terms.timeout, uint256),
            shareHash=empty(bytes32),
        )
        self.requests[id][r.number] = keccak256(abi_encode(r))
        offer.requests += 1
        offer.uses += 1
        books.save_offer(id, offer)
        total += r.amount
        log Requested(job=job, request=r)
    assert taken == len(self._picks), "picks left over"
    assert total <= max_total, "too little money"
    money.take(total, sent)


@internal
def _pick(terms: bytes32, number: uint256, first: uint256, count: uint256) -> bytes32:
    subset: bytes32 = empty(bytes32)
    previous: bytes32 = empty(bytes32)
    for i: uint256 in range(count, bound=MAX_PICKS):
        id: bytes32 = self._picks[first + i]
        assert convert(id, uint256) > convert(previous, uint256), "datasets not increasing"
        previous = id
        assert books.holding(terms, id).status == books.ACTIVE, "dataset not active"
        subset = keccak256(abi_encode(subset, id))
        log Picked(terms=terms, number=number, dataset=id)
    return subset


@internal
def _commit_all(run: bytes32):
    for c: Commitment in self._commitments:
        self._commit(run, c)


@internal
def _commit(run: bytes32, c: Commitment):
    r: Request = c.request
    assert self.requests[r.terms][r.number] == keccak256(abi_encode(r)), "request not open"
    assert msg.sender == r.consumer, "not the consumer"
    assert r.shareHash == empty(bytes32), "already committed"
    assert c.shareHash != empty(bytes32), "no share hash"
    assert block.timestamp < r.deadline, "overdue"
    r.shareHash = c.shareHash
    r.deadline = block.timestamp + r.timeout
    self.requests[r.terms][r.number] = keccak256(abi_encode(r))
    log Committed(
        terms=r.terms, number=r.number, run=run, shareHash=r.shareHash, deadline=r.deadline
    )


@internal
def _complete_one(reveal: Reveal):
    assert self._complete(reveal, 0), "request not open"


@internal
def _complete_all():
    completed: bool = False
    taken: uint256 = 0
    for reveal: Reveal in self._reveals:
        if self._complete(reveal, taken):
            completed = True
        taken += reveal.picks
    assert completed, "request not open"


@internal
def _complete(reveal: Reveal, first: uint256) -> bool:
    r: Request = reveal.request
    stored: bytes32 = self.requests[r.terms][r.number]
    if stored == empty(bytes32):
        return False
    assert stored == keccak256(abi_encode(r)), "request not open"
    assert r.shareHash != empty(bytes32), "not committed"
    assert block.timestamp < r.deadline, "overdue"
    assert keccak256(reveal.share) == r.shareHash, "wrong share"

    subset: bytes32 = empty(bytes32)
    for i: uint256 in range(reveal.picks, bound=MAX_PICKS):
        id: bytes32 = self._picks[first + i]
        subset = keccak256(abi_encode(subset, id))
        holding: books.Holding = books.holding(r.terms, id)
        holding.counted += 1
        books.save_holding(r.terms, id, holding)
    assert subset == r.subset, "other datasets"

    self.requests[r.terms][r.number] = empty(bytes32)
    books.settle(r.terms, r.number, subset == empty(bytes32))
    if r.fees != 0:
        money.owe(r.payee, r.fees)
    log Completed(terms=r.terms, number=r.number, share=reveal.share)
    return True


@internal
def _refund(r: Request, return_use: bool):
    assert self.requests[r.terms][r.number] == keccak256(abi_encode(r)), "request not open"
    self.requests[r.terms][r.number] = empty(bytes32)
    books.settle(r.terms, r.number, False)
    if return_use:
        offer: books.Offer = books.offer(r.terms)
        offer.uses -= 1
        books.save_offer(r.terms, offer)
    money.owe(r.consumer, r.amount)
    log Refunded(terms=r.terms, number=r.number, useReturned=return_use)
