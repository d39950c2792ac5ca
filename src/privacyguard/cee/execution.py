"""One run: from sealed grants to a locked result and its receipt."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from privacyguard import limits
from privacyguard.cee.checks import check_grants
from privacyguard.cee.config import CeeConfig
from privacyguard.errors import PolicyError, PrivacyGuardError
from privacyguard.programs.children import Children
from privacyguard.programs.task import encode_task
from privacyguard.protocol import parts, results, sealing
from privacyguard.protocol.document import Document
from privacyguard.protocol.encoding import keccak
from privacyguard.protocol.units import short
from privacyguard.store import Store, dataset_name
from privacyguard.wire.cee_messages import Grant, Load, Outcome, Receipt, Run


def listed(stores: Mapping[str, Store], url: str) -> Store:
    if url not in stores:
        raise PolicyError(
            f"This CEE doesn't read the store {url}. Ask its operator to list it, or use another.",
            code="store-not-listed",
        )
    return stores[url]


class Execution:
    """Holds the keys that were made for this run alone."""

    def __init__(self, load: Load, documents: Sequence[Document]) -> None:
        self._load, self._documents = load, documents
        self._key = sealing.OpeningKey(sealing.new_secret())
        self._receipt_key = Ed25519PrivateKey.generate()
        self.run = Run(
            job=load.job.hash,
            key=self._key.public,
            receipt_key=self._receipt_key.public_key().public_bytes_raw(),
        )

    def perform(
        self,
        sealed: Sequence[bytes],
        stores: Mapping[str, Store],
        children: Children,
        config: CeeConfig,
    ) -> Outcome:
        job, size = self._load.job, self._load.bundle.manifest.max_output
        grants = [Grant.decode(self._key.open("grant", data), "A grant") for data in sealed]
        check_grants(grants, job, self.run, self._documents)
        packed = children.run(
            self._items(grants, stores),
            seconds=min(config.max_seconds, *(offer.terms.timeout for offer in self._load.offers)),
            output=size,
            memory=config.max_memory_gib * limits.GIB,
        )
        if packed is None or not _is_a_result(packed):
            # Any detail could tell her something about the data, before she has paid.
            raise PrivacyGuardError(
                "The program failed on the real data. Nothing more may be said about how. "
                "Check its parameters and its limits.",
                code="program-failed",
            )
        output = results.Output(packed, salt=sealing.new_secret())
        locked = results.lock(output, size, [grant.share for grant in grants], self.run.id)
        ciphertext = sealing.seal(job.consumer_key, "result", locked)
        receipt = Receipt(
            job=job.hash,
            run=self.run.id,
            datasets=tuple(key.dataset.id for grant in grants for key in grant.keys),
            ciphertext=hashlib.sha256(ciphertext).digest(),
            share_hashes=tuple(keccak(grant.share) for grant in grants),
            result=output.commitment,
            time=max(grant.time for grant in grants),
        )
        signature = self._receipt_key.sign(receipt.statement)
        return Outcome(receipt=receipt, signature=signature, ciphertext=ciphertext)

    def _items(self, grants: Sequence[Grant], stores: Mapping[str, Store]) -> Iterator[list[bytes]]:
        yield [encode_task(self._load.bundle, self._load.job.params, self._documents[0].table)]
        for grant in grants:
            store = listed(stores, grant.store)
            for data_key in grant.keys:
                dataset = data_key.dataset
                cipher = sealing.DataCipher(data_key.key, dataset.terms, dataset.owner)
                pieces = store.read(dataset_name(dataset.id), data_key.size, exact=True)
                for part in parts.split(cipher.decrypt(pieces, dataset.content, short(dataset.id))):
                    yield [part]


def _is_a_result(packed: bytes) -> bool:
    try:
        results.unpack(packed)
    except ValueError:
        return False
    return True
