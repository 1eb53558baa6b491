"""The bytes of one shard: chunks, then our record of their origin, then Zarr's index.

Zarr readers follow the index, and so never see the record. It holds a checksum of the chunks and, for
each level and member, when the delivery that supplied it was modified (0 if none has). Being part of the
shard, it cannot disagree with the data.
"""

import struct
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import google_crc32c
import numpy as np
from numpy.typing import NDArray

from jma_ingest.errors import StoreError
from jma_ingest.storage import Storage
from jma_ingest.store.layout import Geometry

Stamps = NDArray[np.int64]
"""(level, member): nanoseconds since 1970."""
Chunks = Sequence[bytes | None]
"""In the order (level, tile row, tile column). None is all NaN."""

_RECORD = struct.Struct("<4sI")
_MAGIC = b"JMA1"
_ABSENT = 2**64 - 1


class Trailer(NamedTuple):
    checksum: int
    stamps: Stamps
    ranges: NDArray[np.uint64]

    def span(self, chunk: int) -> tuple[int, int] | None:
        offset, size = self.ranges[chunk].tolist()
        return None if offset == _ABSENT else (offset, size)


def assemble(chunks: Iterable[bytes | None], stamps: Stamps) -> Iterator[bytes]:
    """Lazy, so that each chunk is written while it is in the cache and its memory then serves the next."""
    ranges, offset, checksum = [], 0, 0
    for chunk in chunks:
        ranges += [_ABSENT, _ABSENT] if chunk is None else [offset, len(chunk)]
        if chunk is not None:
            offset += len(chunk)
            checksum = google_crc32c.extend(checksum, chunk)
            yield chunk
    index = struct.pack(f"<{len(ranges)}Q", *ranges)
    record = _RECORD.pack(_MAGIC, checksum) + stamps.astype("<i8").tobytes()
    yield record + index + struct.pack("<I", google_crc32c.value(index))


class ShardReader:
    """Reads the shards of one variable."""

    def __init__(self, storage: Storage, geometry: Geometry, layers: int) -> None:
        self._storage = storage
        self._stamps_shape = (layers, geometry.depth)
        self._count = layers * geometry.tiles[0] * geometry.tiles[1]
        self._index_start = _RECORD.size + 8 * layers * geometry.depth
        self._trailer_size = self._index_start + 16 * self._count + 4

    def trailer(self, key: str) -> Trailer | None:
        tail = self._storage.read_tail(key, self._trailer_size)
        return None if tail is None else self._parse(key, tail)

    def whole(self, key: str) -> tuple[Stamps, Chunks] | None:
        data = self._storage.read(key)
        if data is None:
            return None
        trailer = self._parse(key, data[-self._trailer_size :])
        spans = map(trailer.span, range(self._count))
        chunks = [span and data[span[0] : span[0] + span[1]] for span in spans]
        checksum = 0
        for chunk in filter(None, chunks):
            checksum = google_crc32c.extend(checksum, chunk)
        if checksum != trailer.checksum:
            raise StoreError(f"{key}: the shard's data does not match its checksum")
        return trailer.stamps, chunks

    def _parse(self, key: str, tail: bytes) -> Trailer:
        index = tail[self._index_start : -4]
        if (
            len(tail) != self._trailer_size
            or not tail.startswith(_MAGIC)
            or struct.pack("<I", google_crc32c.value(index)) != tail[-4:]
        ):
            raise StoreError(f"{key}: the shard's index is damaged")
        stamps = np.frombuffer(tail[_RECORD.size : self._index_start], "<i8").reshape(self._stamps_shape)
        return Trailer(_RECORD.unpack_from(tail)[1], stamps, np.frombuffer(index, "<u8").reshape(-1, 2))
