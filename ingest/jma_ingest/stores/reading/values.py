"""One variable over many times, taken from the frames or from the series, whichever is less work."""

import logging
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jma_ingest.errors import StoreError
from jma_ingest.stores.latest.layout import SOURCE_RUN
from jma_ingest.stores.layout.arrays import MANIFEST, PRESENT, period_table
from jma_ingest.stores.layout.axis import TimeAxis
from jma_ingest.stores.layout.base import Slot
from jma_ingest.stores.layout.gridded import FramesLayout
from jma_ingest.stores.reading.reader import GriddedReader
from jma_ingest.stores.series.layout import SeriesLayout
from jma_ingest.stores.series.reading import (
    FramesReader,
    SeriesReader,
    is_current,
    open_series,
    shards_to_check,
)
from jma_ingest.zarr_io.array import NOT_A_TIME
from jma_ingest.zarr_io.compression import decompress_floats
from jma_ingest.zarr_io.regions import Part, Region, as_slice, groups
from jma_kernels.types import Floats

Times = NDArray[np.int64]

_FILE_COST = 100_000  # opening a shard, as so many values decompressed
_FEWEST_FOR_THREADS = 8
# How many seals of format version 1 can be read in the time that one of its frames takes.
_TRAILER_CRCS_PER_LOCAL_FRAME, _TRAILER_CRCS_PER_REMOTE_FRAME = 16, 2

log = logging.getLogger(__name__)


class Values:
    """Of a store of runs, `times` are leads of one `run`."""

    def __init__(self, reader: GriddedReader, run: int | None = None, *, frames_only: bool = False) -> None:
        self.reader = reader
        self.run = run
        self._frames = None if frames_only else reader.of_kind(FramesLayout)
        """This is the same reader, if a series may stand in for its frames."""
        self._current: dict[int, bool] = {}

    def read(self, variable: str, level: int, times: Times, region: Region) -> Floats:
        """(time, member, ...), NaN where nothing is stored."""
        geometry = self.reader.layout.geometry
        out = np.full((times.size, geometry.depth, *region.shape), np.nan, np.float32)
        parts = region.parts(*geometry.tile)
        blocks, rest = self._choose(times, region, len(parts))
        if self.run is None and rest.size > _FEWEST_FOR_THREADS:
            rest = rest[self._expected(variable, times[rest])]
        block_parts = region.parts(*self._series.layout.block_shape.chunk) if self._series and blocks else []

        def read_frame(at: int) -> None:
            self._read_frame(variable, level, int(times[at]), parts, out[at])

        def read_block(start: int, places: NDArray[np.intp]) -> None:
            assert self._series
            try:
                _read_block(
                    self._series, Slot(variable, start), level, block_parts, times[places], places, out
                )
            except StoreError as error:  # or it is just being built again
                if self._stays_current(start):
                    _warn_once(self._series.folder, str(error))
                out[places] = np.nan
                for at in places:
                    read_frame(at)

        tasks = [partial(read_block, *block) for block in blocks.items()]
        self._run([*tasks, *(partial(read_frame, at) for at in rest.tolist())])
        if blocks:  # A block that is partly pruned still holds the values of its pruned times.
            out[~self._expected(variable, times)] = np.nan
        return out

    def periods(self, variable: str, times: Times) -> Times:
        """The length of the interval that each value covers; 0 where there is none."""
        reader, axis = self.reader, self.reader.layout.time
        if self.run is not None:
            return np.array(
                [reader.period(self._slot(variable, time)) or 0 for time in times.tolist()], np.int64
            )
        if not reader.layout.variables[variable].has_period:
            return np.where(_rows_of(axis, times) < 0, 0, reader.period(Slot(variable, axis.start)) or 0)
        periods = self._entries(period_table(variable), times) * (expected := self._expected(variable, times))
        for time in times[expected & (periods == NOT_A_TIME)].tolist():
            reader.period(Slot(variable, time))  # which names the damaged file
        return np.asarray(np.maximum(periods, 0))

    def from_one_run(self, variables: Sequence[str], times: Times) -> NDArray[np.bool_]:
        """In a view, one of a wind's components may already be a newer run's."""
        if SOURCE_RUN not in self.reader.arrays:
            return np.ones(times.size, np.bool_)
        runs = self._entries(SOURCE_RUN, times)[:, list(map(self.reader.layout.elements.index, variables))]
        return np.asarray((runs == runs[:, :1]).all(axis=1))

    def _expected(self, variable: str, times: Times) -> NDArray[np.bool_]:
        if MANIFEST in self.reader.arrays:
            entries = self._entries(MANIFEST, times)[:, self.reader.layout.elements.index(variable)]
        else:
            entries = self._entries(PRESENT, times)
        return np.asarray(entries.reshape(times.size, -1).any(axis=1))

    def _entries(self, name: str, times: Times) -> NDArray[Any]:
        """A table's rows, with its fill value for times off the axis."""
        array, rows = self.reader.arrays[name], _rows_of(self.reader.layout.time, times)
        entries = np.full((times.size, *array.shape[1:]), array.fill, array.dtype)
        if (held := rows[rows >= 0]).size:
            entries[rows >= 0] = self.reader.table(name).read(int(held.min()), int(held.max()) + 1)[
                held - held.min()
            ]
        return entries

    @cached_property
    def _series(self) -> SeriesReader | None:
        return open_series(self._frames) if self._frames else None

    def _choose(
        self, times: Times, region: Region, tiles: int
    ) -> tuple[dict[int, NDArray[np.intp]], NDArray[np.intp]]:
        """(the places of the times to take from each block, those to take from the frames)"""
        from_frames = np.ones(times.size, np.bool_)
        blocks: dict[int, NDArray[np.intp]] = {}
        if times.size > 1 and self._frames and (series := self._series):
            axis = series.layout.blocks
            fewest = _frames_worth_a_block(self._frames, series.layout, region, tiles)
            (on_axis,) = np.nonzero((times - axis.start) % series.layout.time.step == 0)
            for number, places in groups(axis.position(times[on_axis])):
                if places.size > fewest and self._is_current(
                    series, self._frames, start := axis.time_at(number)
                ):
                    blocks[start], from_frames[on_axis[places]] = on_axis[places], False
        return blocks, np.flatnonzero(from_frames)

    def _is_current(self, series: SeriesReader, source: FramesReader, start: int) -> bool:
        if start not in self._current:
            try:
                self._current[start] = is_current(series, source, start)
            except StoreError as error:
                self._current[start] = False
                _warn_once(series.folder, str(error))
        return self._current[start]

    def _stays_current(self, start: int) -> bool:
        series = open_series(self.reader)
        return (
            self._frames is not None
            and series is not None
            and series.layout == (self._series and self._series.layout)
            and is_current(series, self._frames, start)
        )

    def _slot(self, variable: str, time: int) -> Slot:
        return Slot(variable, time) if self.run is None else Slot(variable, self.run, time)

    def _read_frame(self, variable: str, level: int, time: int, parts: Sequence[Part], out: Floats) -> None:
        geometry = self.reader.layout.geometry
        (down, across), shape = geometry.tiles, (geometry.depth, *geometry.tile)
        shard_number, layer = geometry.shard_and_layer(level)
        numbers = [(layer * down + part.row) * across + part.column for part in parts]
        chunks = self.reader.chunks(self._slot(variable, time)._replace(shard_number=shard_number), numbers)
        for part, chunk in zip(parts, chunks, strict=False):
            if chunk:
                out[:, *part.outside] = decompress_floats(geometry.codec, shape, chunk)[:, *part.inside]

    def _run(self, tasks: Sequence[Callable[[], Any]]) -> None:
        """A few threads decompress together, and keep a cold disk busy. A bucket's answers take many more."""
        threads = 4 if self.reader.storage.is_local else 16
        if len(tasks) < (_FEWEST_FOR_THREADS if self.reader.storage.is_local else 2):
            threads = 1
        with ThreadPoolExecutor(threads) as pool:
            each = pool.map if threads > 1 else map
            list(each(lambda first: [task() for task in tasks[first::threads]], range(threads)))


def _rows_of(axis: TimeAxis, times: Times) -> Times:
    """-1 for those off it."""
    rows, between = np.divmod(times - axis.start, axis.step)
    return np.where((between == 0) & (rows >= 0) & (rows < axis.length), rows, -1)


def _frames_worth_a_block(source: FramesReader, series: SeriesLayout, region: Region, tiles: int) -> float:
    """Return how many frames cost as much as checking that a block is current and then reading it."""
    geometry, block_shape = series.geometry, series.block_shape
    shards, chunks = (len(region.parts(*shape)) for shape in (block_shape.shard, block_shape.chunk))
    block = shards * _FILE_COST + chunks * block_shape.steps * math.prod(block_shape.chunk) * geometry.depth
    frame = _FILE_COST + tiles * math.prod(geometry.tile) * geometry.depth
    trailer_crcs_per_frame = (
        _TRAILER_CRCS_PER_LOCAL_FRAME if source.storage.is_local else _TRAILER_CRCS_PER_REMOTE_FRAME
    )
    return block / frame + shards_to_check(source, block_shape.steps) / trailer_crcs_per_frame


def _read_block(
    series: SeriesReader,
    slot: Slot,
    level: int,
    parts: Sequence[Part],
    times: Times,
    places: NDArray[np.intp],
    out: Floats,
) -> None:
    layout, block_shape = series.layout, series.layout.block_shape
    shape = (block_shape.steps, layout.geometry.depth, *block_shape.chunk)
    (down, across), (height, width) = layout.shard_counts, block_shape.chunk_counts
    steps, targets = as_slice((times - slot.time) // layout.time.step), as_slice(places)
    by_shard: dict[int, list[Part]] = {}
    for part in parts:
        by_shard.setdefault((level * down + part.row // height) * across + part.column // width, []).append(
            part
        )
    wanted = out[targets]
    for shard, its_parts in by_shard.items():
        numbers = [part.row % height * width + part.column % width for part in its_parts]
        for part, chunk in zip(
            its_parts, series.chunks(slot._replace(shard_number=shard), numbers), strict=False
        ):
            if chunk:
                values = decompress_floats(layout.geometry.codec, shape, chunk)
                for inside, outside in part.strips():
                    wanted[:, :, *outside] = values[:, :, *inside][steps]
    if not isinstance(targets, slice):
        out[targets] = wanted


_warned: set[str] = set()


def _warn_once(folder: str, cause: str) -> None:
    if folder not in _warned:
        _warned.add(folder)
        log.warning("%s; meanwhile the frames are read instead", cause)
