"""Write and read the bytes of one shard.

    | chunks | our record | trailer CRC | Zarr's index | the index's checksum |
             |<-------------------------- trailer -------------------------->|

Zarr readers find each chunk through the index at the end, and so never see the record in front of it. The
record has a checksum of the chunks, the shard's time, lead and period, and the precedence of each field.
Because it is in the same file as the data, it cannot disagree with it. All of a store's tables can therefore
be made again from its shards, and a correction can be judged without the ledger.

The trailer CRC covers the record and the index, and through the record also the chunks. The manifest lists
it, which is how a reader knows that it has the very shard that was stored. A shard of format version 1 has
neither labels nor a stored trailer CRC, and its chunks have no checksums of their own. docs/format.md gives
the octets.
"""

import struct
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from google_crc32c import extend
from numpy.typing import NDArray

from jma_ingest.backends import Storage
from jma_ingest.errors import DamageError
from jma_ingest.zarr_io.array import NOT_A_TIME
from jma_ingest.zarr_io.checksum import CHECKSUM_SIZE, checksum_of, without_checksum
from jma_ingest.zarr_io.geometry import Geometry

Precedences = NDArray[np.int64]
"""Each field, by level and member, has the precedence of the delivery that supplied it, or 0 if none has."""
Chunks = Sequence[bytes | None]
"""A shard's compressed chunks go by level, tile row and tile column. None stands for one that is all NaN."""

_HEAD = struct.Struct("<4sI")
_LABELS = struct.Struct("<3qB3Q")
_TRAILER_CRC = struct.Struct("<I")
_ABSENT = 2**64 - 1
_MOST_BYTES_HELD = 2**18
_BYTES_WORTH_A_REQUEST = 2**15
"""Reading this many unwanted bytes between two chunks costs less than a request for each chunk."""


class ShardLabels(NamedTuple):
    """From format version 2 on, a shard describes itself with these labels in its record."""

    time: int
    lead: int | None
    period: int | None
    status_words: tuple[int, ...] = ()


class Staged(NamedTuple):
    """A staged shard has been written to the staging folder, and waits to be published."""

    key: str
    trailer_crc: int


class Trailer(NamedTuple):
    """The trailer is all that follows a shard's chunks."""

    checksum: int
    """The checksum covers the shard's chunks."""
    precedences: Precedences
    ranges: NDArray[np.uint64]
    """Zarr's index has the offset and the size of each chunk."""
    labels: ShardLabels | None
    trailer_crc: int
    """The trailer CRC identifies the whole shard. It is never 0."""

    def span(self, chunk: int) -> tuple[int, int] | None:
        """Return the offset and the size of a chunk, or None if it is all NaN."""
        offset, size = self.ranges[chunk].tolist()
        return None if offset == _ABSENT else (offset, size)


class Shard(NamedTuple):
    trailer: Trailer
    chunks: Chunks


class ShardFormat:
    """A format writes and reads one variable's shards. Reading raises DamageError if a checksum fails."""

    def __init__(
        self, storage: Storage, version: int, count: int, precedences_shape: tuple[int, int]
    ) -> None:
        """Describe shards that have `count` chunks each."""
        self._storage = storage
        self._version = version
        self._count = count
        self._precedences_shape = precedences_shape
        self._precedences_start = _HEAD.size + (_LABELS.size if version > 1 else 0)
        self._record_size = self._precedences_start + 8 * precedences_shape[0] * precedences_shape[1]
        self._index_start = self._record_size + (_TRAILER_CRC.size if version > 1 else 0)
        self._trailer_size = self._index_start + 16 * count + CHECKSUM_SIZE

    @classmethod
    def of_frames(cls, storage: Storage, geometry: Geometry, layers: int) -> "ShardFormat":
        """Return the format of a shard that has this many levels of one time."""
        count = layers * geometry.tiles[0] * geometry.tiles[1]
        return cls(storage, geometry.version, count, (layers, geometry.depth))

    @contextmanager
    def create(self, key: str) -> Iterator["ShardWriter"]:
        """Open a new shard, to be given its chunks a few at a time."""
        with self._storage.create(key) as append:
            yield ShardWriter(key, append, self._version, self._count)

    def write(
        self, key: str, chunks: Iterable[bytes | None], precedences: Precedences, labels: ShardLabels
    ) -> Staged:
        """Write a new shard in one call."""
        with self.create(key) as shard:
            shard.add(chunks)
            return shard.finish(precedences, labels)

    def trailer(self, key: str) -> Trailer | None:
        """Read a shard's trailer alone. Return None if there is no such shard."""
        tail = self._storage.read_tail(key, self._trailer_size)
        return None if tail is None else self._parse_trailer(key, tail)

    def chunk(self, key: str, span: tuple[int, int]) -> bytes:
        """Read one chunk. This needs format version 2, in which it can be checked without the others."""
        return self._checked(key, self._storage.read_range(key, *span) or b"")

    def chunks(self, key: str, trailer: Trailer, numbers: Sequence[int]) -> list[bytes | None]:
        """Read some chunks, with None for those that are all NaN. This needs format version 2.

        Chunks that lie close together are read in one request.
        """
        ranges = trailer.ranges.take(numbers, axis=0).tolist()
        spans = [(offset, size) for offset, size in ranges if offset != _ABSENT]
        if not spans:
            return [None] * len(ranges)
        start = min(spans)[0]
        length = sum(max(spans)) - start
        if length > sum(size for _, size in spans) + _BYTES_WORTH_A_REQUEST * (len(spans) - 1):
            return [None if offset == _ABSENT else self.chunk(key, (offset, size)) for offset, size in ranges]
        data = self._storage.read_range(key, start, length) or b""
        return [
            None if offset == _ABSENT else self._checked(key, data[offset - start : offset - start + size])
            for offset, size in ranges
        ]

    def whole(self, key: str) -> Shard | None:
        """Read a shard and check every byte of it. Return None if there is no such shard."""
        if (data := self._storage.read(key)) is None:
            return None
        trailer = self._parse_trailer(key, data[-self._trailer_size :])
        spans = list(map(trailer.span, range(self._count)))
        chunks = [None if span is None else data[span[0] : span[0] + span[1]] for span in spans]
        checksum = 0
        for chunk in filter(None, chunks):
            checksum = extend(checksum, chunk if self._version == 1 else chunk[-CHECKSUM_SIZE:])
        if checksum != trailer.checksum or not self._has_only_zeros_between(data, filter(None, spans)):
            raise self._damage(key, "the shard's data does not match its checksum")
        if self._version > 1:
            chunks = [self._checked(key, chunk) if chunk else chunk for chunk in chunks]
        return Shard(trailer, chunks)

    def _has_only_zeros_between(self, data: bytes, spans: Iterable[tuple[int, int]]) -> bool:
        """Say whether the gaps between the chunks are all zeros, and the trailer follows the last chunk."""
        end = 0
        for offset, size in sorted(spans):
            if any(data[end:offset]):
                return False
            end = offset + size
        return end + self._trailer_size == len(data)

    def _checked(self, key: str, chunk: bytes) -> bytes:
        if (content := without_checksum(chunk)) is None:
            raise self._damage(key, "the shard's data does not match its checksum")
        return content

    def _parse_trailer(self, key: str, tail: bytes) -> Trailer:
        record, index = tail[: self._record_size], without_checksum(tail[self._index_start :])
        if len(tail) != self._trailer_size or not tail.startswith(_magic(self._version)) or index is None:
            raise self._damage(key, "the shard's index is damaged")
        trailer_crc = _trailer_crc(record, index)
        labels = None
        if self._version > 1:
            if _TRAILER_CRC.pack(trailer_crc) != tail[self._record_size : self._index_start]:
                raise self._damage(key, "the shard's record is damaged")
            labels = _decode_labels(record)
        _, checksum = _HEAD.unpack_from(record)
        precedences = np.frombuffer(record, "<i8", offset=self._precedences_start)
        ranges = np.frombuffer(index, "<u8").reshape(-1, 2)
        return Trailer(checksum, precedences.reshape(self._precedences_shape), ranges, labels, trailer_crc)

    def _damage(self, key: str, cause: str) -> DamageError:
        return DamageError(self._storage.location, key, cause)


class ShardWriter:
    """A writer sends a shard's chunks out while they are still in the processor's cache.

    In format version 2, each chunk starts at an offset that equals its number, modulo the number of chunks.
    With 10 chunks, chunk 3 may start at byte 3, 13, 23 and so on. The reason is that a Zarr reader may apply
    one shard's index to the shard that has just replaced it. Two constant tiles have the same size, so the
    reader could otherwise find another tile there, with a checksum that holds. A few chunks are held back,
    and whichever of them fits soonest goes next, so that the gaps stay at a few bytes.
    """

    def __init__(self, key: str, append: Callable[[bytes], object], version: int, count: int) -> None:
        self._key = key
        self._append = append
        self._version = version
        self._count = count
        self._added = 0
        self._size = 0
        self._ranges = [_ABSENT] * (2 * count)
        self._checksum = 0
        self._held: list[tuple[int, bytes, bytes]] = []
        """The held chunks have no offset yet. Each is kept as its number, its bytes and its checksum."""
        self._held_bytes = 0

    def add(self, chunks: Iterable[bytes | None]) -> None:
        """Add the next chunks, in the order of their numbers."""
        add_chunk = self._write_in_order if self._version == 1 else self._hold
        for chunk in chunks:
            if chunk is not None:
                add_chunk(self._added, chunk)
            self._added += 1

    def finish(self, precedences: Precedences, labels: ShardLabels) -> Staged:
        """Write the chunks that are still held, and the trailer."""
        self._write_held(leave_bytes=-1)
        record = _HEAD.pack(_magic(self._version), self._checksum)
        if self._version > 1:
            record += _encode_labels(labels)
        record += precedences.astype("<i8").tobytes()
        index = struct.pack(f"<{len(self._ranges)}Q", *self._ranges)
        trailer_crc = _trailer_crc(record, index)
        stored_crc = _TRAILER_CRC.pack(trailer_crc) if self._version > 1 else b""
        self._append(record + stored_crc + index + checksum_of(index))
        return Staged(self._key, trailer_crc)

    def _write_in_order(self, number: int, chunk: bytes) -> None:
        self._ranges[2 * number : 2 * number + 2] = self._size, len(chunk)
        self._size += len(chunk)
        self._checksum = extend(self._checksum, chunk)
        self._append(chunk)

    def _hold(self, number: int, chunk: bytes) -> None:
        checksum = checksum_of(chunk)
        self._checksum = extend(self._checksum, checksum)
        self._held.append((number, chunk, checksum))
        self._held_bytes += len(chunk)
        if self._held_bytes > _MOST_BYTES_HELD:
            self._write_held(leave_bytes=_MOST_BYTES_HELD)

    def _write_held(self, leave_bytes: int) -> None:
        """Write held chunks until at most `leave_bytes` of them remain. With -1, write them all."""
        held, count = self._held, self._count
        parts: list[bytes] = []
        while held and self._held_bytes > leave_bytes:
            fits_soonest = bisect_left(held, (self._size % count,)) % len(held)
            number, chunk, checksum = held.pop(fits_soonest)
            gap, size = (number - self._size) % count, len(chunk) + CHECKSUM_SIZE
            self._ranges[2 * number : 2 * number + 2] = self._size + gap, size
            self._size += gap + size
            self._held_bytes -= len(chunk)
            parts += bytes(gap), chunk, checksum
        self._append(b"".join(parts))


def _magic(version: int) -> bytes:
    return b"JMA%d" % version


def _trailer_crc(record: bytes, index: bytes) -> int:
    return int(extend(extend(0, record), index)) or 1  # In the manifest, 0 means that there is no shard.


def _encode_labels(labels: ShardLabels) -> bytes:
    lead, period = (NOT_A_TIME if seconds is None else seconds for seconds in (labels.lead, labels.period))
    padded_words = (*labels.status_words, 0, 0, 0)[:3]
    return _LABELS.pack(labels.time, lead, period, len(labels.status_words), *padded_words)


def _decode_labels(record: bytes) -> ShardLabels:
    time, lead, period, count, *words = _LABELS.unpack_from(record, _HEAD.size)
    lead = None if lead == NOT_A_TIME else lead
    period = None if period == NOT_A_TIME else period
    return ShardLabels(time, lead, period, tuple(words[:count]))
