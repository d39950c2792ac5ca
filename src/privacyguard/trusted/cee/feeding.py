"""From the store to a program's child: each dataset, decrypted, a part at a time."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import chain

from privacyguard.trusted import limits
from privacyguard.trusted.cee.config import CeeConfig
from privacyguard.trusted.errors import PolicyError
from privacyguard.trusted.protocol import parts, sealing
from privacyguard.trusted.protocol.units import short
from privacyguard.trusted.sandbox.children import Children
from privacyguard.trusted.sandbox.task import dataset_items
from privacyguard.trusted.store import Store, dataset_name
from privacyguard.trusted.wire.shard_messages import StoredKey


@dataclass(frozen=True)
class Machine:
    config: CeeConfig
    stores: Mapping[str, Store]
    children: Children

    def store(self, url: str) -> Store:
        if url not in self.stores:
            raise PolicyError(
                f"This CEE doesn't read the store {url}. Ask its operator to list it, or use "
                "another.",
                code="store-not-listed",
            )
        return self.stores[url]

    def parts(self, keys: Iterable[StoredKey]) -> Iterator[bytes]:
        for stored in keys:
            key, dataset = stored.key, stored.key.dataset
            cipher = sealing.DataCipher(key.key, dataset.terms, dataset.owner)
            pieces = self.store(stored.store).read(dataset_name(dataset.id), key.size, exact=True)
            plain = cipher.decrypt(pieces, dataset.content, short(dataset.id))
            yield from dataset_items(dataset.rows, parts.split(plain))

    def run(self, task: bytes, items: Iterable[bytes], seconds: int, output: int) -> bytes | None:
        return self.children.run(
            ([item] for item in chain([task], items)),
            seconds=min(self.config.max_seconds, seconds),
            output=output,
            memory=self.config.max_memory_gib * limits.GIB,
        )
