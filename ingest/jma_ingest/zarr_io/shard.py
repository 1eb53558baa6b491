"""The bytes of one shard: chunks, then our record of their origin, then Zarr's index.

Zarr readers follow the index, and so never see the record. Being part of the shard, it cannot disagree with
the data. docs/format.md gives the octets.
"""

import struct
from bisect import bisect_left
from collections.abc import Generator, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from google_crc32c import extend
from numpy.typing import NDArray

from jma_ingest.backends import Storage
from jma_ingest.errors import DamageError
from jma_ingest.stores.layout.arrays import NOT_A_TIME
from jma_ingest.stores.layout.base import Geometry
from jma_ingest.zarr_io.checksum import CHECKSUM_SIZE, checksum_of, without_checksum

Precedences = NDArray[np.int64]
"""(level, member): when the delivery that supplied each field was modified, in nanoseconds; 0 if none has."""
Chunks = Sequence[bytes | None]
"""Compressed, in the order (level, tile row, tile column). None is all NaN."""

_HEAD = struct.Struct("<4sI")
_LABELS = struct.Struct("<3qB3Q")
_ABSENT = 2**64 - 1
_MOST_BYTES_HELD = 2**18


class ShardLabels(NamedTuple):
    """What a shard of version 2 says of itself. The store's tables all follow from this and the stamps."""

    time: int
    lead: int | None
    period: int | None
    status_words: tuple[int, ...] = ()


class Staged(NamedTuple):
    """A shard that waits to be published."""

    key: str
    trailer_crc: int


class Trailer(NamedTuple):
    checksum: int
    """Of the chunks."""
    precedences: Precedences
    ranges: NDArray[np.uint64]
    labels: ShardLabels | None
    trailer_crc: int
    """Stands for the whole shard, and is never 0."""

    def span(self, chunk: int) -> tuple[int, int] | None:
        offset, size = self.ranges[chunk].tolist()
        return None if offset == _ABSENT else (offset, size)


class Shard(NamedTuple):
    trailer: Trailer
    chunks: Chunks


class ShardFormat:
    """Writes and reads the shards of one variable."""

    def __init__(
        self, storage: Storage, version: int, count: int, precedences_shape: tuple[int, int]
    ) -> None:
        self._storage, self._version, self._count, self._precedences_shape = (
            storage,
            version,
            count,
            precedences_shape,
        )
        self._magic = b"JMA%d" % version
        self._precedences_start = _HEAD.size + (_LABELS.size if self._version > 1 else 0)
        self._precedences_end = self._precedences_start + 8 * precedences_shape[0] * precedences_shape[1]
        self._index_start = self._precedences_end + (CHECKSUM_SIZE if self._version > 1 else 0)
        self._trailer_size = self._index_start + 16 * self._count + CHECKSUM_SIZE

    @classmethod
    def of_frames(cls, storage: Storage, geometry: Geometry, layers: int) -> "ShardFormat":
        count = layers * geometry.tiles[0] * geometry.tiles[1]
        return cls(storage, geometry.version, count, (layers, geometry.depth))

    def write(
        self, key: str, chunks: Iterable[bytes | None], precedences: Precedences, labels: ShardLabels
    ) -> Staged:
        """Each chunk is written while it is in the cache, and its memory then serves the next."""
        index = _Index(self._count)

        def parts() -> Iterator[bytes]:
            yield from (index.in_order if self._version == 1 else index.placed)(chunks)
            record = _HEAD.pack(self._magic, index.checksum)
            record += (_pack(labels) if self._version > 1 else b"") + precedences.astype("<i8").tobytes()
            ranges = index.encode()
            trailer_crcs.append(trailer_crc := _trailer_crc(record, ranges))
            yield (
                record
                + (struct.pack("<I", trailer_crc) if self._version > 1 else b"")
                + ranges
                + checksum_of(ranges)
            )

        trailer_crcs: list[int] = []
        self._storage.write(key, parts())
        return Staged(key, trailer_crcs[-1])

    def trailer(self, key: str) -> Trailer | None:
        tail = self._storage.read_tail(key, self._trailer_size)
        return None if tail is None else self._parse(key, tail)

    def chunk(self, key: str, span: tuple[int, int]) -> bytes:
        """Of version 2, where a chunk can be checked without the others."""
        return self._checked(key, self._storage.read_range(key, *span) or b"")

    def whole(self, key: str) -> Shard | None:
        """With every byte checked."""
        if (data := self._storage.read(key)) is None:
            return None
        trailer = self._parse(key, data[-self._trailer_size :])
        spans = list(map(trailer.span, range(self._count)))
        chunks = [span and data[span[0] : span[0] + span[1]] for span in spans]
        checksum = end = 0
        for chunk in filter(None, chunks):
            checksum = extend(checksum, chunk if self._version == 1 else chunk[-CHECKSUM_SIZE:])
        gaps = []
        for offset, size in sorted(filter(None, spans)):
            gaps.append(data[end:offset])
            end = offset + size
        if checksum != trailer.checksum or any(map(any, gaps)) or end + self._trailer_size != len(data):
            raise self._damage(key, "the shard's data does not match its checksum")
        if self._version > 1:
            chunks = [chunk and self._checked(key, chunk) for chunk in chunks]
        return Shard(trailer, chunks)

    def _checked(self, key: str, chunk: bytes) -> bytes:
        if (content := without_checksum(chunk)) is None:
            raise self._damage(key, "the shard's data does not match its checksum")
        return content

    def _parse(self, key: str, tail: bytes) -> Trailer:
        record, index = tail[: self._precedences_end], without_checksum(tail[self._index_start :])
        if len(tail) != self._trailer_size or not tail.startswith(self._magic) or index is None:
            raise self._damage(key, "the shard's index is damaged")
        trailer_crc, labels = _trailer_crc(record, index), None
        if self._version > 1:
            if struct.pack("<I", trailer_crc) != tail[self._precedences_end : self._index_start]:
                raise self._damage(key, "the shard's record is damaged")
            labels = _unpack(record)
        precedences = np.frombuffer(record, "<i8", offset=self._precedences_start).reshape(
            self._precedences_shape
        )
        ranges = np.frombuffer(index, "<u8").reshape(-1, 2)
        return Trailer(_HEAD.unpack_from(tail)[1], precedences, ranges, labels, trailer_crc)

    def _damage(self, key: str, cause: str) -> DamageError:
        return DamageError(self._storage.location, key, cause)


class _Index:
    """Lays chunks out, and notes where each went."""

    def __init__(self, count: int) -> None:
        self._count, self._end = count, 0
        self._ranges = [_ABSENT] * (2 * count)
        self.checksum = 0

    def in_order(self, chunks: Iterable[bytes | None]) -> Iterator[bytes]:
        """Version 1."""
        for number, chunk in enumerate(chunks):
            if chunk is not None:
                self._ranges[2 * number : 2 * number + 2] = self._end, len(chunk)
                self._end, self.checksum = self._end + len(chunk), extend(self.checksum, chunk)
                yield chunk

    def placed(self, chunks: Iterable[bytes | None]) -> Iterator[bytes]:
        """Each with its checksum, and at an offset that is its number modulo the count.

        A Zarr reader may apply one shard's index to the shard that replaces it. Two constant tiles have the
        same size, so without this it could find another tile there, checksum and all. Taking whichever
        waiting chunk fits soonest keeps the gaps to a few bytes.
        """
        waiting: list[tuple[int, bytes, bytes]] = []
        checksums, held = [], 0
        for number, chunk in enumerate(chunks):
            if chunk is not None:
                checksums.append(checksum := checksum_of(chunk))
                waiting.append((number, chunk, checksum))
                if (held := held + len(chunk)) > _MOST_BYTES_HELD:
                    held = yield from self._drain(waiting, held, _MOST_BYTES_HELD)
        yield from self._drain(waiting, held, -1)
        self.checksum = extend(0, b"".join(checksums))

    def _drain(
        self, waiting: list[tuple[int, bytes, bytes]], held: int, most: int
    ) -> Generator[bytes, None, int]:
        """Returns how many bytes are still held."""
        count, ranges, end, parts = self._count, self._ranges, self._end, list[bytes]()
        while waiting and held > most:
            number, chunk, checksum = waiting.pop(bisect_left(waiting, (end % count,)) % len(waiting))
            gap, size = (number - end) % count, len(chunk) + CHECKSUM_SIZE
            ranges[2 * number], ranges[2 * number + 1] = end + gap, size
            end, held = end + gap + size, held - len(chunk)
            parts += bytes(gap), chunk, checksum
        self._end = end
        yield b"".join(parts)
        return held

    def encode(self) -> bytes:
        return struct.pack(f"<{len(self._ranges)}Q", *self._ranges)


def _trailer_crc(record: bytes, index: bytes) -> int:
    return int(extend(extend(0, record), index)) or 1


def _pack(labels: ShardLabels) -> bytes:
    time, lead, period, words = labels
    optional = (NOT_A_TIME if seconds is None else seconds for seconds in (lead, period))
    return _LABELS.pack(time, *optional, len(words), *(*words, 0, 0, 0)[:3])


def _unpack(record: bytes) -> ShardLabels:
    time, lead, period, count, *words = _LABELS.unpack_from(record, _HEAD.size)
    lead, period = (None if seconds == NOT_A_TIME else seconds for seconds in (lead, period))
    return ShardLabels(time, lead, period, tuple(words[:count]))
