"""Fresh owners on a devnet."""

import io
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import count

from privacyguard.tables.writer import write_dataset
from privacyguard.trusted.protocol import sealing, signing
from privacyguard.trusted.protocol.structs import Dataset, Enrolment
from privacyguard.trusted.wire.keeper_messages import Enrolling, Permit, Upload

_numbers = count()


def make_owners(network, size, *, funded):
    """One without ether signs, and the keeper enrols her in a batch."""
    names = [f"owner-{next(_numbers)}" for _ in range(size)]
    for name in names:
        network._connection.keystore.create(name, funded=funded)
    return [network.owner(name) for name in names]


def enrol_many(network, adult, offer, seeds):
    """What a keeper gets from so many owners' joins, less their homes and their screens."""
    connection = network._connection
    with connection.index.read() as ledger:
        listing, until = ledger.numbered(offer), connection.index.now + 3600
        total = len(listing.holdings) + len(seeds)
    keeper, terms = connection.keeper_of(listing), listing.terms.id
    verified = connection.verified(keeper)

    def send(seed):
        owner, key, plain = signing.ChainKey(), sealing.new_secret(), []
        rows = write_dataset(adult.sample(seed).to_batches(), adult.schema, plain.append)
        cipher = sealing.DataCipher(key, terms, owner.address)
        sealed = cipher.encrypt(b"".join(plain)) + cipher.finish()
        dataset = Dataset(terms=terms, owner=owner.address, rows=rows, content=cipher.content)
        upload = Upload(dataset=dataset, key=key, size=len(sealed))
        keeper.upload(owner, upload, io.BytesIO(sealed), verified, lambda _: None)
        enrolment = Enrolment(dataset=dataset, valid_until=until)
        signature = owner.sign(connection.chain.domain, signing.enrol(enrolment))
        keeper.ask(owner, "enrol", Enrolling(enrolment=enrolment, signature=signature), Permit)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(send, seeds))
    if not connection.index.wait(lambda now: len(now.listings[terms].holdings) == total, 120):
        sys.exit("The keeper didn't confirm every dataset.")
