"""From the store to a program's child: each dataset, decrypted, a part at a time."""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from itertools import chain

from privacyguard.trusted import limits
from privacyguard.trusted.bundles.bundle import Bundle
from privacyguard.trusted.bundles.released import is_builtin
from privacyguard.trusted.cee.config import CeeConfig
from privacyguard.trusted.errors import PolicyError
from privacyguard.trusted.protocol import parts, sealing
from privacyguard.trusted.protocol.shape import EACH_ROW, Shape
from privacyguard.trusted.protocol.structs import Dataset
from privacyguard.trusted.protocol.units import short
from privacyguard.trusted.sandbox.children import Children
from privacyguard.trusted.sandbox.libraries import wanted_by
from privacyguard.trusted.sandbox.task import dataset_items, masking_task
from privacyguard.trusted.store import Store, dataset_name
from privacyguard.trusted.wire.shard_messages import Assignment, StoredKey

_AHEAD = 64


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

    def datasets(
        self, work: Assignment, shape: Shape, table_of: Mapping[str, int]
    ) -> Iterator[bytes]:
        """In the job's order, but those of later tables before the first table's."""
        # A program shares its process with the runner, so it could find the ids and the salt there.
        apart = shape.id_column is not None and not is_builtin(work.bundle.digest)
        keys = sorted(work.keys, key=lambda each: not table_of.get(each.key.dataset.owner))
        for stored, pieces in zip(keys, self._ciphertexts(keys), strict=True):
            key, dataset = stored.key, stored.key.dataset
            cipher = sealing.DataCipher(key.key, dataset.terms, dataset.owner)
            found = parts.split(cipher.decrypt(pieces, dataset.content, short(dataset.id)))
            salt, table = _salt(work, dataset), table_of.get(dataset.owner)
            if apart:
                task = masking_task(shape.alone(table), salt)
                found, salt = self._masked(found, task, work.seconds), b""
            yield from dataset_items(dataset.rows, found, salt, table)

    def _ciphertexts(self, keys: Iterable[StoredKey]) -> Iterator[Iterable[bytes]]:
        """Small ones in a bucket are fetched ahead, since each mostly waits."""
        ahead: deque[Iterable[bytes]] = deque()
        with ThreadPoolExecutor(_AHEAD) as pool:
            for stored in keys:
                store, key = self.store(stored.store), stored.key
                pieces = store.read(dataset_name(key.dataset.id), key.size, exact=True)
                if store.url.startswith("s3:") and key.size <= limits.MIB:
                    pieces = _awaited(pool.submit(list, pieces))
                ahead.append(pieces)
                if len(ahead) > 2 * _AHEAD:
                    yield ahead.popleft()
            yield from ahead

    def _masked(self, found: Iterable[bytes], task: bytes, seconds: int) -> Iterator[bytes]:
        for part in found:
            # A part that can't be read fails the program's child, like any other fault.
            yield self.run(task, [part], seconds, 2 * limits.PART_BYTES) or b"?"

    def run(
        self,
        task: bytes,
        items: Iterable[bytes],
        seconds: int,
        output: int,
        bundle: Bundle | None = None,
    ) -> bytes | None:
        return self.children.run(
            ([item] for item in chain([task], items)),
            seconds=min(self.config.max_seconds, seconds),
            output=output,
            memory=self.config.max_memory_gib * limits.GIB,
            imports=wanted_by(bundle) if bundle else (),
        )


def _awaited(fetched: Future[list[bytes]]) -> Iterator[bytes]:
    yield from fetched.result()


def _salt(work: Assignment, dataset: Dataset) -> bytes:
    """Two datasets have the same one where they can hold the same person."""
    if work.people_key is None:
        return b""
    scope = dataset.id if work.person == EACH_ROW else dataset.owner.encode()
    return sealing.derive(work.people_key, "people", b"" if work.shared_ids else scope)
