"""Reading a store as it stands, without a lock."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from jma_config.values import format_duration
from jma_ingest import times
from jma_ingest.errors import StoreError
from jma_ingest.grids import Window
from jma_ingest.storage import Storage
from jma_ingest.store.arrays import arrays_of, coordinate_values
from jma_ingest.store.compression import decompress, decompress_tile
from jma_ingest.store.layout import ROOT, Layout, Slot, read_layout
from jma_ingest.store.shard import ShardReader
from jma_ingest.store.table import Table, chunk_indices
from jma_kernels.types import Floats

_TRIES = 3
_RUNS_AT_ONCE = 1024


class StoreView:
    def __init__(self, storage: Storage, folder: str, layout: Layout) -> None:
        self.storage, self.folder, self.layout = storage, folder, layout
        self.arrays = arrays_of(layout)
        self._tables: dict[str, Table] = {}

    def table(self, name: str) -> Table:
        if name not in self._tables:
            self._tables[name] = Table(self.storage, self.folder, self.arrays[name])
        return self._tables[name]

    def reader(self, variable: str) -> ShardReader:
        geometry = self.layout.gridded
        return ShardReader(self.storage, geometry, geometry.layers(self.layout.variables[variable]))

    def key(self, slot: Slot) -> str:
        return f"{self.folder}/{self.layout.shard_key(slot)}"

    def holds(self, slot: Slot) -> bool:
        """Whether the axes have a place for it."""
        layout = self.layout
        return (
            slot.variable in layout.variables
            and layout.time.has(slot.time)
            and slot.lead in (None, *layout.leads)
        )

    def describe(self, slot: Slot) -> str:
        lead = "" if slot.lead is None else f" + {format_duration(slot.lead)}"
        return f"{slot.variable} at {times.iso(slot.time)}{lead}"

    def arrived(self) -> NDArray[np.int64]:
        """The times, or runs, of which anything is present."""
        axis, parts = self.layout.time, []
        step = _RUNS_AT_ONCE if self.layout.has_runs else axis.length
        for first in range(0, axis.length, step):
            slots = self.table("present").read(first, first + step)
            parts.append(first + np.flatnonzero(slots.reshape(len(slots), -1).any(axis=1)))
        return axis.start + axis.step * np.concatenate(parts)

    def run_present(self, run: int) -> NDArray[np.bool_]:
        """(lead, member)"""
        position = self.layout.time.position(run)
        return self.table("present").read(position, position + 1).reshape(len(self.layout.leads), -1)

    def read(self, slot: Slot, level: int, windows: list[Window]) -> list[Floats]:
        """(member, row, column) for each window, NaN where nothing is stored."""
        for _ in range(_TRIES):
            try:
                return self._read(slot, level, windows)
            except StoreError as error:  # the shard may have been replaced between its index and its chunks
                cause = error
        raise StoreError(f"{self.folder}: {self.describe(slot)}: {cause}; run `jma-ingest verify`")

    def _read(self, slot: Slot, level: int, windows: list[Window]) -> list[Floats]:
        geometry = self.layout.gridded
        (height, width), (down, across) = geometry.tile, geometry.tiles
        key = self.key(slot._replace(block=level if geometry.shard_per_level else 0))
        first = 0 if geometry.shard_per_level else level * down * across
        results = [
            np.full((geometry.depth, window.rows, window.columns), np.nan, np.float32) for window in windows
        ]
        if (trailer := self.reader(slot.variable).trailer(key)) is None:
            return results
        wanted: dict[tuple[int, int], list[int]] = {}
        for index, (top, left, rows, columns) in enumerate(windows):
            for row in range(top // height, (top + rows - 1) // height + 1):
                for column in range(left // width, (left + columns - 1) // width + 1):
                    wanted.setdefault((row, column), []).append(index)
        for (row, column), indices in wanted.items():
            if span := trailer.span(first + row * across + column):
                tile = decompress_tile(geometry, self.storage.read_range(key, *span) or b"")
                area = Window(row * height, column * width, height, width)
                for index in indices:
                    if shared := area.overlap(windows[index]):
                        results[index][:, *shared.within(windows[index])] = tile[:, *shared.within(area)]
        return results

    def check_unmoved(self) -> None:
        """After reading: had the indices moved meanwhile, the values would be those of other times."""
        now, then = read_layout(self.storage, self.folder), self.layout
        if now is None or now.id != then.id or now.moves_indices_of(then):
            raise StoreError(f"{self.folder} was extended or replaced while it was being read; try again")

    def check_description(self) -> Iterator[str]:
        """What is missing or wrong among the files that follow from the layout."""
        for array in self.arrays.values():
            if not array.hidden and self.storage.read(f"{self.folder}/{array.name}/{ROOT}") is None:
                yield f"{array.name} has no metadata"
            for chunk in chunk_indices(array) if array.role == "coordinate" else ():
                stored = self.storage.read(f"{self.folder}/{array.chunk_key(chunk)}")
                expected = coordinate_values(self.layout, array, chunk)
                if stored is None or (
                    array.dtype != "string"
                    and decompress(stored, array.dtype, array.chunks).tobytes() != expected.tobytes()
                ):
                    yield f"the coordinate {array.name} is damaged"
