"""Read one store's tables and shards by label, without a lock.

A reader keeps to the layout with which it was made, and remembers each table as it first reads it. To read a
store that may be changing, use it through `consistent.py`.
"""

from collections.abc import Sequence
from typing import Generic, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from jma_config.values import format_duration
from jma_ingest import times
from jma_ingest.backends import Storage
from jma_ingest.errors import DamageError, StoreError
from jma_ingest.stores.layout.arrays import MANIFEST, PRESENT, period_table
from jma_ingest.stores.layout.base import AnyLayout, Layout, Slot
from jma_ingest.stores.layout.files import read_layout
from jma_ingest.stores.layout.gridded import GriddedLayout
from jma_ingest.zarr_io.array import NOT_A_TIME, Array
from jma_ingest.zarr_io.metadata import folder_of
from jma_ingest.zarr_io.shard import Shard, ShardFormat, Trailer
from jma_ingest.zarr_io.table import Table

_RUNS_AT_ONCE = 1024

LayoutType = TypeVar("LayoutType", bound=Layout, covariant=True)


class MismatchError(DamageError):
    """A file is sound in itself or absent, and disagrees with another. Halfway through a commit, it may."""


class StoreReader(Generic[LayoutType]):
    """A reader sees a store under one layout. Methods whose `self` is a `GriddedReader` need shards."""

    def __init__(
        self, storage: Storage, folder: str, layout: LayoutType, arrays: dict[str, Array] | None = None
    ) -> None:
        """Give the layout's `arrays` if they are at hand, since describing them takes a while."""
        self.storage = storage
        self.folder = folder
        self.layout = layout
        self.arrays = arrays or layout.arrays()
        self._tables: dict[str, Table] = {}
        self._formats: dict[str, ShardFormat] = {}
        self._last_shard: tuple[str, Shard | None] = ("", None)

    @property
    def store(self) -> str:
        return self.folder.removesuffix(".zarr")

    def of_kind(self, layout_type: type[AnyLayout]) -> "StoreReader[AnyLayout] | None":
        """Return this reader if its layout is of the given type, and otherwise None."""
        return cast("StoreReader[AnyLayout]", self) if isinstance(self.layout, layout_type) else None

    def reopened(self) -> "StoreReader[LayoutType]":
        """Return a new reader of the same store as it stands now. Raise StoreError if that is gone."""
        layout = read_layout(self.storage, self.folder)
        if not isinstance(layout, type(self.layout)) or layout.id != self.layout.id:
            raise StoreError(f"{self.storage.location}/{self.folder} has been deleted or replaced")
        return self.afresh() if layout == self.layout else StoreReader(self.storage, self.folder, layout)

    def afresh(self) -> "StoreReader[LayoutType]":
        """Return a reader that keeps to the same layout, but has yet to read any table."""
        return StoreReader(self.storage, self.folder, self.layout, self.arrays)

    def table(self, name: str) -> Table:
        if name not in self._tables:
            # Threads share a reader, and `setdefault` gives them all the same table.
            self._tables.setdefault(name, Table(self.storage, self.folder, self.arrays[name]))
        return self._tables[name]

    def arrived(self) -> NDArray[np.int64]:
        """Return the times, or the runs, of which anything is present."""
        axis = self.layout.time
        positions = []
        step = _RUNS_AT_ONCE if "lead_time" in self.arrays else axis.length
        for first in range(0, axis.length, step):
            rows = self.table(PRESENT).read(first, first + step, keep=False)
            positions.append(first + np.flatnonzero(rows.reshape(len(rows), -1).any(axis=1)))
        return axis.time_at(np.concatenate(positions))

    def describe(self, slot: Slot) -> str:
        """Return the words by which a message names a slot."""
        lead = "" if slot.lead is None else f" + {format_duration(slot.lead)}"
        return f"{slot.variable} at {times.iso(slot.time)}{lead}"

    def damage(self, key: str, cause: str) -> DamageError:
        """Return the error that says that one of the store's files is not as the others say it is."""
        return MismatchError(self.storage.location, key, cause)

    def shard_format(self: "GriddedReader", variable: str) -> ShardFormat:
        if variable not in self._formats:
            self._formats[variable] = self.layout.shard_format(self.storage, variable)
        return self._formats[variable]

    def key(self: "GriddedReader", slot: Slot) -> str:
        """Return the path of a slot's shard within the folder of all stores."""
        return f"{self.folder}/{self.layout.shard_key(slot)}"

    def expects(self: "GriddedReader", slot: Slot) -> bool:
        """Say whether a slot should have a shard.

        Format version 1 has no manifest, and knows only whether some variable has one at that time.
        """
        if not self.layout.has_place_for(slot):
            return False
        if MANIFEST in self.arrays:
            return bool(self.table(MANIFEST)[self.layout.manifest_entry(slot)])
        return bool(self.table(PRESENT)[self.layout.position(slot.time, slot.lead)].any())

    def period(self: "GriddedReader", slot: Slot) -> int | None:
        """Return the length of the interval that a slot's values cover, or None if there is none."""
        if not self.layout.has_place_for(slot):
            return None
        variable = self.layout.variables[slot.variable]
        if not variable.has_period:
            period = variable.attributes.get("period_seconds")
            return period if isinstance(period, int) and period > 0 else None
        if not self.expects(slot):
            return None  # A commit sets the period before it lists the shard.
        table = self.table(period_table(slot.variable))
        position = self.layout.position(slot.time, slot.lead)
        if table[position] == NOT_A_TIME and MANIFEST in self.arrays:
            raise self.damage(table.key_at(position), f"it has no entry for {self.describe(slot)}")
        return int(table[position]) if table[position] > 0 else None

    def any_trailer(self: "GriddedReader", slot: Slot) -> Trailer | None:
        """Return the trailer of whatever shard a slot has, listed or not."""
        return self.shard_format(slot.variable).trailer(self.key(slot))

    def trailer(self: "GriddedReader", slot: Slot) -> Trailer | None:
        """Return the trailer of a slot's shard, or None if the slot has no shard.

        Raise DamageError if the manifest lists a shard, and that very shard is not there.
        """
        if MANIFEST not in self.arrays:
            return self.shard_format(slot.variable).trailer(self.key(slot)) if self.expects(slot) else None
        return self._listed_trailer(slot, self.key(slot)) if self.layout.has_place_for(slot) else None

    def _listed_trailer(self: "GriddedReader", slot: Slot, key: str) -> Trailer | None:
        """Return the trailer of the shard that the manifest lists for a slot within the axes, if any."""
        listed_crc = int(self.table(MANIFEST)[self.layout.manifest_entry(slot)])
        if not listed_crc:
            return None
        trailer = self.shard_format(slot.variable).trailer(key)
        if trailer is None:
            raise self.damage(key, "the shard is missing")
        if trailer.trailer_crc != listed_crc:
            raise self.damage(key, "this is not the shard that was stored")
        return trailer

    def chunks(self: "GriddedReader", slot: Slot, numbers: Sequence[int]) -> list[bytes | None]:
        """Return some of a shard's chunks, checked against their checksums.

        None stands for a chunk that is all NaN. The list is empty if there is no shard.
        """
        if self.layout.version == 1:
            return self._chunks_of_version_1(slot, numbers)
        if not self.layout.has_place_for(slot):
            return []
        key = self.key(slot)
        trailer = self._listed_trailer(slot, key)
        return self.shard_format(slot.variable).chunks(key, trailer, numbers) if trailer else []

    def _chunks_of_version_1(self: "GriddedReader", slot: Slot, numbers: Sequence[int]) -> list[bytes | None]:
        """Return some chunks of a shard in which one checksum covers them all.

        The whole shard has to be read, so it is kept for later calls that want its other levels and tiles.
        """
        if not self.expects(slot):
            return []
        key, shard = self._last_shard
        if key != self.key(slot):
            key = self.key(slot)
            shard = self.shard_format(slot.variable).whole(key)
            self._last_shard = key, shard
        return [shard.chunks[number] for number in numbers] if shard else []


AnyReader = StoreReader[Layout]
GriddedReader = StoreReader[GriddedLayout]


def open_reader(storage: Storage, store: str) -> AnyReader | None:
    """Return a reader of the store with this name, or None if there is no such store."""
    layout = read_layout(storage, folder_of(store))
    return StoreReader(storage, folder_of(store), layout) if layout else None


def open_reader_of_kind(
    storage: Storage, store: str, layout_type: type[AnyLayout]
) -> StoreReader[AnyLayout] | None:
    """Return a reader of a store, or None if there is no such store with this type of layout."""
    reader = open_reader(storage, store)
    return reader.of_kind(layout_type) if reader else None
