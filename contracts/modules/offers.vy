# pragma version 0.4.3
# pragma nonreentrancy on
"""
@title Offers: immutable terms, opened with their keeper's consent
@license Apache-2.0
"""

from . import books
from . import consumers
from . import signatures

uses: books

MIN_TIMEOUT: constant(uint256) = 60
MAX_TIMEOUT: constant(uint256) = 30 * 86400
MAX_DOCUMENT: constant(uint256) = 65536

struct Terms:
    keeper: address
    payee: address  # gets the keeper's fees
    operation: bytes32  # commits to the program, the fixed parameters and the schema
    consumers: bytes32
    price: uint128  # for each dataset, each use
    fee: uint128  # comes out of the price
    expires: uint64
    timeout: uint64
    maxUses: uint64  # zero: no limit
    allowSubsets: bool
    allowCombining: bool
    document: bytes32  # the hash of the readable rest of the policy

TERMS: constant(bytes32) = keccak256(
    "Terms(address keeper,address payee,bytes32 operation,bytes32 consumers,uint128 price,uint128 fee,uint64 expires,uint64 timeout,uint64 maxUses,bool allowSubsets,bool allowCombining,bytes32 document)"
)
CONSENT: constant(bytes32) = keccak256("Consent(bytes32 terms,address publisher)")
CLOSE: constant(bytes32) = keccak256("Close(bytes32 terms)")

offerCount: public(uint256)
retired: public(HashMap[address, bool])

event Opened:
    id: indexed(bytes32)
    number: uint256
    publisher: address
    terms: Terms
    listed: DynArray[address, consumers.MAX_LISTED]
    document: Bytes[MAX_DOCUMENT]

event Closed:
    terms: indexed(bytes32)

event Announced:
    keeper: indexed(address)
    url: String[256]

event Retired:
    keeper: indexed(address)


@external
def open(
    terms: Terms,
    consent: Bytes[signatures.MAX_LENGTH],
    listed: DynArray[address, consumers.MAX_LISTED],
    document: Bytes[MAX_DOCUMENT],
) -> bytes32:
    """
    @param consent The keeper's signature of these terms, for this sender.
    @param listed The consumers. An empty list admits anyone.
    """
    id: bytes32 = self.hash(terms)
    assert books.offer(id).status == 0, "offer exists"
    assert not self.retired[terms.keeper], "keeper retired"
    assert signatures.signed(
        terms.keeper, keccak256(abi_encode(CONSENT, id, msg.sender)), consent
    ), "no consent"
    assert terms.fee <= terms.price, "fee above price"
    assert terms.fee == 0 or terms.payee != empty(address), "fee without payee"
    assert convert(terms.expires, uint256) > block.timestamp, "offer expired"
    timeout: uint256 = convert(terms.timeout, uint256)
    assert timeout >= MIN_TIMEOUT and timeout <= MAX_TIMEOUT, "timeout out of bounds"
    assert consumers.root(listed) == terms.consumers, "other consumers"
    assert keccak256(document) == terms.document, "other document"

    books.save_offer(id, books.Offer(status=books.ACTIVE, requests=0, uses=0, datasets=0))
    self.offerCount += 1
    log Opened(
        id=id,
        number=self.offerCount,
        publisher=msg.sender,
        terms=terms,
        listed=listed,
        document=document,
    )
    return id


@external
def close(terms: Terms, signature: Bytes[signatures.MAX_LENGTH]):
    """
    @notice Ends new requests and enrolments. Open requests and earnings are untouched.
    @param signature The keeper's, unless the keeper is the sender.
    """
    id: bytes32 = self.hash(terms)
    assert msg.sender == terms.keeper or signatures.signed(
        terms.keeper, keccak256(abi_encode(CLOSE, id)), signature
    ), "not the keeper"
    offer: books.Offer = books.offer(id)
    assert offer.status == books.ACTIVE, "offer not open"
    offer.status = books.ENDED
    books.save_offer(id, offer)
    log Closed(terms=id)


@external
def announce(url: String[256]):
    """
    @notice Says where the sender serves as a keeper. Clients check who answers there.
    """
    log Announced(keeper=msg.sender, url=url)


@external
def retire():
    """
    @notice Closes all offers that the sender keeps, and opens no more. Final.
    """
    self.retired[msg.sender] = True
    log Retired(keeper=msg.sender)


@external
@view
def offerState(terms: bytes32) -> books.Offer:
    return books.offer(terms)


@internal
@pure
def hash(terms: Terms) -> bytes32:
    return keccak256(abi_encode(TERMS, terms))


@internal
@view
def live(id: bytes32, keeper: address, expires: uint64) -> books.Offer:
    offer: books.Offer = books.offer(id)
    assert offer.status == books.ACTIVE, "offer not open"
    assert not self.retired[keeper], "keeper retired"
    assert block.timestamp < convert(expires, uint256), "offer expired"
    return offer
