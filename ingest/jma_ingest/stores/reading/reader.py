"""A store under one layout. It takes no lock, and remembers the tables as it first reads them."""

import math
import os
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from jma_config.values import SettingsError, format_duration
from jma_ingest import times
from jma_ingest.backends import Storage, open_storage
from jma_ingest.backends.base import WORK
from jma_ingest.backends.s3_location import is_meant_for_s3, parse_s3_location
from jma_ingest.errors import DamageError, StorageError, StoreError
from jma_ingest.stores.layout.arrays import MANIFEST, NOT_A_TIME, arrays_of, period_table
from jma_ingest.stores.layout.base import Layout, Slot, folder_of
from jma_ingest.stores.layout.files import read_layout
from jma_ingest.zarr_io.shard import Shard, ShardFormat, Trailer
from jma_ingest.zarr_io.table import Table

_RUNS_AT_ONCE = 1024


class StoreReader:
    def __init__(self, storage: Storage, folder: str, layout: Layout) -> None:
        self.storage, self.folder, self.layout = storage, folder, layout
        self.arrays = arrays_of(layout)
        self._tables: dict[str, Table] = {}
        self._formats: dict[str, ShardFormat] = {}
        self._last_shard: tuple[str, Shard | None] = ("", None)

    @property
    def store(self) -> str:
        return self.folder.removesuffix(".zarr")

    def reopened(self) -> "StoreReader":
        """The same store as it stands now."""
        layout = read_layout(self.storage, self.folder)
        if layout is None or layout.id != self.layout.id:
            raise StoreError(f"{self.storage.location}/{self.folder} has been deleted or replaced")
        return StoreReader(self.storage, self.folder, layout)

    def table(self, name: str) -> Table:
        if name not in self._tables:
            self._tables.setdefault(name, Table(self.storage, self.folder, self.arrays[name]))
        return self._tables[name]

    def format(self, variable: str) -> ShardFormat:
        if variable not in self._formats:
            layout, geometry = self.layout, self.layout.gridded
            if layout.series:
                shards = ShardFormat(
                    self.storage, layout.version, math.prod(layout.series.chunk_counts), (0, 0)
                )
            else:
                shards = ShardFormat.of_frames(
                    self.storage, geometry, geometry.layers(layout.variables[variable])
                )
            self._formats[variable] = shards
        return self._formats[variable]

    def key(self, slot: Slot) -> str:
        return f"{self.folder}/{self.layout.shard_key(slot)}"

    def holds(self, slot: Slot) -> bool:
        """Whether the axes have a place for it."""
        layout = self.layout
        return (
            slot.variable in layout.variables
            and layout.time.has(slot.time)
            and (slot.lead is None or slot.lead in layout.leads)
        )

    def describe(self, slot: Slot) -> str:
        lead = "" if slot.lead is None else f" + {format_duration(slot.lead)}"
        return f"{slot.variable} at {times.iso(slot.time)}{lead}"

    def expects(self, slot: Slot) -> bool:
        """Whether a slot should have a shard. Version 1 knows only that one of its time's variables has."""
        if not self.holds(slot):
            return False
        if MANIFEST in self.arrays:
            return bool(self.table(MANIFEST)[self.layout.entry(slot)])
        return bool(self.table("present")[self.layout.position(slot.time, slot.lead)].any())

    def period(self, slot: Slot) -> int | None:
        """The length of the interval that a slot's values cover."""
        if not self.holds(slot):
            return None
        variable = self.layout.variables[slot.variable]
        if not variable.has_period:
            period = variable.attributes.get("period_seconds")
            return period if isinstance(period, int) and period > 0 else None
        table, position = self.table(period_table(slot.variable)), self.layout.position(slot.time, slot.lead)
        if not self.expects(slot):
            return None  # a commit sets the period before it lists the shard
        if table[position] == NOT_A_TIME and MANIFEST in self.arrays:
            raise self.damage(table.key_at(position), f"it has no entry for {self.describe(slot)}")
        return max(int(table[position]), 0) or None

    def arrived(self) -> NDArray[np.int64]:
        """The times, or runs, of which anything is present."""
        axis, parts = self.layout.time, []
        step = _RUNS_AT_ONCE if self.layout.has_runs else axis.length
        for first in range(0, axis.length, step):
            slots = self.table("present").read(first, first + step, keep=False)
            parts.append(first + np.flatnonzero(slots.reshape(len(slots), -1).any(axis=1)))
        return axis.time_at(np.concatenate(parts))

    def run_present(self, run: int) -> NDArray[np.bool_]:
        """(lead, member)"""
        position = self.layout.time.position(run)
        return self.table("present").read(position, position + 1).reshape(len(self.layout.leads), -1)

    def trailer(self, slot: Slot) -> Trailer | None:
        """Of the very shard that the manifest names, where there is a manifest."""
        if not self.expects(slot):
            return None
        trailer = self.format(slot.variable).trailer(key := self.key(slot))
        if (
            MANIFEST in self.arrays
            and (trailer and trailer.trailer_crc) != self.table(MANIFEST)[self.layout.entry(slot)]
        ):
            raise self.damage(
                key, "this is not the shard that was stored" if trailer else "the shard is missing"
            )
        return trailer

    def chunks(self, slot: Slot, numbers: Sequence[int]) -> list[bytes | None]:
        """Checked against their checksums. Empty if there is no shard."""
        if self.layout.version > 1:
            if (trailer := self.trailer(slot)) is None:
                return []
            key, shards = self.key(slot), self.format(slot.variable)
            return [span and shards.chunk(key, span) for span in map(trailer.span, numbers)]
        if not self.expects(slot):
            return []
        # Version 1 has one checksum for the whole shard, which is kept for its other levels and rows.
        key, shard = self._last_shard
        if key != self.key(slot):
            self._last_shard = (key := self.key(slot)), (shard := self.format(slot.variable).whole(key))
        return [shard.chunks[number] for number in numbers] if shard else []

    def damage(self, key: str, cause: str) -> DamageError:
        return DamageError(self.storage.location, key, cause)


def open_reader(storage: Storage, store: str) -> StoreReader | None:
    layout = read_layout(storage, folder_of(store))
    return StoreReader(storage, folder_of(store), layout) if layout else None


def _has_been_written_to(folder: str) -> bool:
    """Tells a folder of stores that happens to be called `test` from the one that holds test products."""
    with suppress(StorageError):
        return bool(open_storage(folder).names(WORK))
    return False


def locate(location: str) -> tuple[Storage, str]:
    """The folder of stores that a store's path lies in, and the store's own folder within that."""
    if is_meant_for_s3(location):
        parse_s3_location(location)  # refuses a bad one before it is split
    path = location.rstrip("/") if "://" in location else os.path.realpath(location)
    parent, _, folder = path.rpartition("/")
    if parent.endswith("/test") and not parent.endswith("//test") and not _has_been_written_to(parent):
        parent, folder = parent.removesuffix("/test"), f"test/{folder}"
    if parent.endswith(":/"):
        raise SettingsError(f"{location}: no such store; give the path of a .zarr folder")
    return open_storage(parent or "/"), folder
