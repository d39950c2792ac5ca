"""A dataset's way from an owner's table to the chain, and out again."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, TYPE_CHECKING

from privacyguard.attestation.verify import Verified
from privacyguard.client.actor import Actor
from privacyguard.client.advice import with_advice
from privacyguard.client.links import KeeperLink
from privacyguard.errors import PrivacyGuardError, UnavailableError
from privacyguard.protocol import rules, sealing, signing
from privacyguard.protocol.ledger import Listing
from privacyguard.protocol.structs import Dataset, Enrolment
from privacyguard.protocol.units import count, short
from privacyguard.wire.keeper_messages import Enrolling, KeeperIdentity, Permit, Revoking, Upload

if TYPE_CHECKING:
    from privacyguard.tables.reader import Reading

_VALID_SECONDS = 3600

# With less ether than this much gas costs, she signs, and the keeper sends.
_OWN_GAS = 250_000


@dataclass(frozen=True)
class Encrypted:
    upload: Upload
    ciphertext: IO[bytes]


@contextmanager
def encrypt(actor: Actor, reading: "Reading", listing: Listing) -> Iterator[Encrypted]:
    """Checks every row on the way. Plain rows never touch the disk."""
    from privacyguard.tables.parquet import write_dataset  # consumers never need Arrow

    key, owner = sealing.new_secret(), actor.address
    cipher = sealing.DataCipher(key, listing.terms.id, owner)
    with tempfile.TemporaryFile() as file:
        try:
            with actor.session.metered("Checking and encrypting") as progress:
                rows = write_dataset(
                    reading.batches(progress),
                    reading.schema,
                    lambda plain: file.write(cipher.encrypt(plain)),
                )
            file.write(cipher.finish())
            file.flush()
        except OSError as error:
            raise PrivacyGuardError(
                f"Can't write the encrypted dataset to {tempfile.gettempdir()}: {error.strerror}. "
                "Make room there, or set TMPDIR.",
                code="write-failed",
            ) from None
        rules.check_rows(listing, rows)
        dataset = Dataset(terms=listing.terms.id, owner=owner, rows=rows, content=cipher.content)
        yield Encrypted(Upload(dataset=dataset, key=key, size=file.tell()), file)


def enrol(
    actor: Actor,
    listing: Listing,
    keeper: KeeperLink,
    verified: Verified[KeeperIdentity],
    encrypted: Encrypted,
    replaces: Dataset | None = None,
) -> Dataset:
    session, sent = actor.session, encrypted.upload.dataset
    session.say(f"Sending {count(sent.rows, 'encrypted row')} to the keeper")
    key = actor.key  # may ask for a passphrase
    with session.metered("Sending") as progress:
        held = keeper.upload(key, encrypted.upload, encrypted.ciphertext, verified, progress)
    if held.upload != sent.id or held.dataset.replace(content=sent.content) != sent:
        raise PrivacyGuardError("The keeper answered about another upload. Join again.")
    dataset = held.dataset
    if dataset != sent:  # from a join that was cut off, whose transaction may be on its way
        actor.settle()
    with session.index.read() as ledger:
        if dataset.id in ledger.holdings:
            return dataset
        valid_until = session.index.now + _VALID_SECONDS
    enrolment = Enrolment(dataset=dataset, replaces=replaces, valid_until=valid_until)

    if actor.sender.can_afford(_OWN_GAS):
        session.say("Registering the dataset")
        permit = keeper.ask(actor.key, "enrol", Enrolling(enrolment=enrolment), Permit)
        actor.send(session.market.register(listing.terms, enrolment, permit.signature))
        return dataset
    session.say("Waiting for the keeper to confirm the dataset, at its own cost")
    signature = actor.key.sign(session.chain.domain, signing.enrol(enrolment))
    keeper.ask(actor.key, "enrol", Enrolling(enrolment=enrolment, signature=signature), Permit)
    if not session.index.wait(lambda ledger: dataset.id in ledger.holdings, session.patience):
        raise UnavailableError(
            f"The keeper has not confirmed dataset {short(dataset.id)} yet. It may still: look "
            "with `privacyguard usage`, or join again, which never enrols the same rows twice.",
            code="not-confirmed",
        )
    return dataset


def revoke(actor: Actor, listing: Listing, dataset: Dataset) -> None:
    session = actor.session
    try:
        actor.send(session.market.revoke(dataset))
        return
    except PrivacyGuardError as error:
        if error.code != "too-little-ether":
            raise
    session.say("Asking the keeper to send the revocation")
    signature = actor.key.sign(session.chain.domain, signing.revoke(dataset.id))
    without = f"The dataset is NOT revoked yet. With ether in {actor.address}, you need no keeper."
    try:
        message = Revoking(dataset=dataset, signature=signature)
        session.keeper_of(listing).ask(actor.key, "revoke", message, Permit)
    except PrivacyGuardError as error:
        raise with_advice(error, without) from None
    if not session.index.wait(lambda ledger: dataset.id in ledger.revoked, session.patience):
        raise UnavailableError(f"The keeper has not sent it. {without}", code="not-confirmed")
