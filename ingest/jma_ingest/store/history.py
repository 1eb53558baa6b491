"""What is remembered about deliveries, so that reading one again changes nothing.

A shard holds only the stamp of the delivery that supplied each field. That is enough while a stamp is a
file's own date and no two are equal. For the other cases, each store has a history, with a small file for
each day of data that needed one. It is written in the same commit as the data, and is kept outside the Zarr
folder.
"""

import hashlib
import json
import time
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from google_crc32c import extend
from numpy.typing import NDArray

from jma_ingest import times
from jma_ingest.errors import DamageError
from jma_ingest.storage import Storage
from jma_ingest.storage.base import WORK
from jma_ingest.store.checksum import checksum_of, without_checksum
from jma_ingest.store.compression import decompress_tile
from jma_ingest.store.layout import Geometry, Slot
from jma_ingest.store.shard import Chunks
from jma_ingest.store.update import RowUpdate, ShardUpdate, Update


@dataclass
class Day:
    """What is remembered about the frames or runs of one day."""

    stamps: dict[str, int] = field(default_factory=dict)
    """The stamp that a file was given, where it could otherwise get another at a later reading."""
    runners_up: dict[str, int] = field(default_factory=dict)
    """For each time and lead that was delivered more than once, the highest stamp that has lost."""
    tie_losers: set[str] = field(default_factory=set)
    """The mark of each field that gave way to other values with the same stamp."""

    def encode(self) -> bytes:
        content = json.dumps(vars(self) | {"tie_losers": sorted(self.tie_losers)}).encode()
        return content + checksum_of(content)


class History:
    """One store's history. Days are read when they are first needed, and changes stay in memory."""

    def __init__(self, storage: Storage, store: str) -> None:
        self._storage, self._folder = storage, f"{WORK}/history/{store}"
        self._days: dict[int, Day] = {}
        self._changed: set[int] = set()

    def first_stamp(self, update: Update) -> int | None:
        """Return the stamp that the update's file was given when it was first read, if that was noted."""
        for moment, _ in update.slots():
            stamp = self._day(moment).stamps.get(update.identity)
            if stamp and not is_far_ahead(stamp):
                return stamp
        return None

    def note_stamp(self, update: Update, stamp: int) -> None:
        for moment, _ in update.slots():
            if self._day(moment).stamps.get(update.identity) != stamp:
                self._edit(moment).stamps[update.identity] = stamp

    def runner_up(self, moment: int, lead: int | None) -> int:
        return self._day(moment).runners_up.get(f"{moment}+{lead or 0}", 0)

    def note_runner_up(self, slot: Slot, stamp: int) -> None:
        if stamp > self.runner_up(slot.time, slot.lead):
            self._edit(slot.time).runners_up[f"{slot.time}+{slot.lead or 0}"] = stamp

    def has_lost_tie(self, slot: Slot, mark: str) -> bool:
        return mark in self._day(slot.time).tie_losers

    def note_tie_loser(self, slot: Slot, mark: str) -> None:
        self._edit(slot.time).tie_losers.add(mark)

    def changes(self) -> Iterator[tuple[str, bytes]]:
        """Yield the key and the new content of each file that has changed."""
        for number in sorted(self._changed):
            yield self._key(number), self._days[number].encode()

    def files(self, before: int | None = None) -> list[str]:
        """Return the keys of all its files, or of those whose days are over by the time `before`."""
        keys = (f"{self._folder}/{name}" for name in self._storage.names(self._folder))
        return sorted(key for key in keys if before is None or key < self._key(before // times.DAY))

    def read(self, key: str) -> Day:
        """Read one of its files. Raise DamageError if that is not as it was written."""
        if (data := self._storage.read(key)) is None:
            return Day()
        if not (content := without_checksum(data)):
            raise DamageError(self._storage.location, key, "damaged")
        found = json.loads(content)
        return Day(found["stamps"], found["runners_up"], set(found["tie_losers"]))

    def _key(self, number: int) -> str:
        return f"{self._folder}/{times.iso(number * times.DAY)[:10]}"

    def _day(self, moment: int) -> Day:
        number = moment // times.DAY
        if number not in self._days:
            self._days.setdefault(number, self.read(self._key(number)))
        return self._days[number]

    def _edit(self, moment: int) -> Day:
        day = self._day(moment)
        self._changed.add(moment // times.DAY)
        return day


def is_far_ahead(stamps: int | NDArray[np.int64]) -> bool | NDArray[np.bool_]:
    """Say which stamps are more than a day ahead of the clock. They would block every correction."""
    return stamps > time.time_ns() + times.DAY * 10**9


def level_marks(geometry: Geometry, shard: ShardUpdate, level: int, chunks: Chunks) -> list[str]:
    """Return a mark for each member on one level of a shard. `chunks` are those of that level."""
    crcs = [0] * geometry.depth
    for chunk in chunks:
        tile = decompress_tile(geometry, chunk)
        crcs = [extend(crc, values.tobytes()) for crc, values in zip(crcs, tile, strict=True)]
    stamps = shard.stamps[level].tolist()
    return [_mark(*shard.slot, level, member, stamps[member], crc) for member, crc in enumerate(crcs)]


def row_mark(row: RowUpdate) -> str:
    """Return the mark of a row of guidance."""
    return _mark(
        row.variable, row.time, row.lead, *row.position, row.modified, extend(0, row.values.tobytes())
    )


def _mark(*parts: object) -> str:
    """A mark is a short text that stands for a field's place, stamp and values."""
    return hashlib.blake2b(json.dumps(parts).encode(), digest_size=8).hexdigest()
