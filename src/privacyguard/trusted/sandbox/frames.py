"""A stream of items between a service and its child. An item is pieces, then an empty piece."""

from collections.abc import Iterable, Iterator
from typing import IO


def frame(pieces: Iterable[bytes]) -> Iterator[bytes]:
    for piece in pieces:
        if piece:
            yield len(piece).to_bytes(4) + piece
    yield bytes(4)


def read_items(stream: IO[bytes]) -> Iterator[bytearray]:
    item = bytearray()
    while header := stream.read(4):
        if size := int.from_bytes(header):
            item += stream.read(size)
        else:
            yield item
            item = bytearray()
