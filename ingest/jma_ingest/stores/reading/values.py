"""Read one variable over many times, from the frames or from the series, whichever is less work.

The choice is made block by block. A block of the series is used only if enough of its times are wanted and it
still matches the frames. If it then proves to be damaged, the frames are read instead.
"""

import logging
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jma_ingest.backends.base import RefusedError
from jma_ingest.errors import StoreError
from jma_ingest.stores.latest.layout import SOURCE_RUN
from jma_ingest.stores.layout.arrays import MANIFEST, PRESENT, period_table
from jma_ingest.stores.layout.axis import TimeAxis
from jma_ingest.stores.layout.base import Slot
from jma_ingest.stores.layout.gridded import FramesLayout
from jma_ingest.stores.names import series_of
from jma_ingest.stores.reading.reader import GriddedReader
from jma_ingest.stores.reading.retries import as_told_to_reader
from jma_ingest.stores.series.reading import FramesReader, SeriesReader, is_current, open_series
from jma_ingest.stores.series.values import frames_worth_a_block, read_block
from jma_ingest.zarr_io.array import NOT_A_TIME
from jma_ingest.zarr_io.compression import decompress_top
from jma_ingest.zarr_io.geometry import Geometry
from jma_ingest.zarr_io.metadata import folder_of
from jma_ingest.zarr_io.regions import Cells, Indices, Part, Region, as_slice, groups
from jma_ingest.zarr_io.shard import Chunks
from jma_kernels.types import Floats

Times = NDArray[np.int64]

_FEWEST_FOR_THREADS = 8
_VALUES_WORTH_THREADS = {"zstd": 2**24, "blosc": 2**21}
"""Threads would mostly wait for the GIL in a read of fewer values. A value in Blosc's format takes longer."""
_VALUES_WORTH_A_SECOND_THREAD = 2**22
"""A read of single cells copies little, so one thread can decompress while the other reads files."""
_FRAMES_AT_ONCE = {"zstd": 32, "blosc": 1}
"""The chunks of this many frames are read together. Models' chunks are too large to gain by it."""
_LOCAL_THREADS = 4
_REMOTE_THREADS = 16

log = logging.getLogger(__name__)


class ValueReader:
    """Values are read by time. For a store of runs, give a `run`, and the `times` are then its leads."""

    def __init__(self, reader: GriddedReader, run: int | None = None, *, frames_only: bool = False) -> None:
        self.reader = reader
        self.run = run
        self._frames = None if frames_only else reader.of_kind(FramesLayout)
        """`_frames` is `reader` again if a series may stand in for its frames, and otherwise None."""
        self._current: dict[int, bool] = {}
        """Whether a block is current is checked once, and remembered here by the block's start."""

    def read(self, variable: str, level: int, times: Times, region: Region) -> Floats:
        """Return the values by time, member and then the region's shape, with NaN where nothing is stored."""
        out = np.empty((times.size, self.reader.layout.geometry.depth, *region.shape), np.float32)
        self.read_into(out, variable, level, times, region)
        return out

    def read_into(self, out: Floats, variable: str, level: int, times: Times, region: Region) -> None:
        """Overwrite the whole of `out` with what `read` would return."""
        geometry = self.reader.layout.geometry
        parts = region.parts(*geometry.tile)
        blocks, from_frames = self._choose_sources(times, region, len(parts))
        if self.run is None and from_frames.size > _FEWEST_FOR_THREADS:
            is_stored = self._expected(variable, times[from_frames])
            out[from_frames[~is_stored]] = np.nan
            from_frames = from_frames[is_stored]
        block_parts = region.parts(*self._series.layout.block_shape.chunk) if self._series and blocks else []

        def fill_from_frames(places: Indices) -> None:
            # Reading all the files first is quicker, since decompressing flushes the processor's cache.
            frames = self._chunks_of_frames(variable, level, times[places].tolist(), parts)
            for part, chunks in zip(parts, zip(*frames, strict=True), strict=True):
                _fill_part(out, places.tolist(), geometry, part, chunks)

        def fill_from_block(start: int, places: Indices) -> None:
            series = self._series
            assert series
            out[as_slice(places)] = np.nan  # `read_block` passes over the chunks that are all NaN.
            try:
                read_block(series, Slot(variable, start), level, block_parts, times[places], places, out)
            except StoreError as error:
                # A block that is just being built again looks damaged too, and deserves no warning.
                if self._is_still_current(start):
                    self._warn_of_series(error)
                fill_from_frames(places)

        values = times.size * len(parts) * geometry.depth * math.prod(geometry.tile)
        threads = self._count_threads(len(blocks) + from_frames.size, values, region)
        tasks = [partial(fill_from_block, start, places) for start, places in blocks.items()]
        batches = _batches(from_frames, _FRAMES_AT_ONCE[geometry.codec], threads)
        tasks += [partial(fill_from_frames, places) for places in batches]
        _run_tasks(tasks, threads)
        if blocks:  # A block that is partly pruned still holds the values of its pruned times.
            out[~self._expected(variable, times)] = np.nan

    def periods(self, variable: str, times: Times) -> Times:
        """Return the length of the interval that each time's value covers, or 0 where there is none."""
        reader = self.reader
        if self.run is not None:
            slots = (self._slot(variable, time) for time in times.tolist())
            return np.array([reader.period(slot) or 0 for slot in slots], np.int64)
        if not reader.layout.variables[variable].has_period:
            axis = reader.layout.time
            fixed_period = reader.period(Slot(variable, axis.start)) or 0
            return np.where(_rows_of(axis, times) < 0, 0, fixed_period)
        entries = self._entries(period_table(variable), times)
        expected = self._expected(variable, times)
        periods = np.where(expected, entries, 0)
        for time in times[periods == NOT_A_TIME].tolist():
            reader.period(Slot(variable, time))  # This raises the error that names the damaged file.
        return np.asarray(np.maximum(periods, 0))

    def has(self, variable: str, times: Times) -> NDArray[np.bool_]:
        """Say of each time whether the variable was delivered for it."""
        if self.run is None:
            return self._expected(variable, times)
        slots = (self._slot(variable, time) for time in times.tolist())
        return np.array([self.reader.expects(slot) for slot in slots], np.bool_)

    def chunks(self, variable: str, level: int, time: int, parts: Sequence[Part]) -> list[bytes | None]:
        """Return the compressed chunk of a frame for each part, or None where the chunk is all NaN."""
        return self._chunks_of_frames(variable, level, [time], parts)[0]

    def from_one_run(self, variables: Sequence[str], times: Times) -> NDArray[np.bool_]:
        """Say of each time whether all these variables come from the same run.

        In the `_latest` view, one of a wind's components may already be a newer run's.
        """
        if SOURCE_RUN not in self.reader.arrays:
            return np.ones(times.size, np.bool_)
        columns = [self.reader.layout.elements.index(variable) for variable in variables]
        runs = self._entries(SOURCE_RUN, times)[:, columns]
        return np.asarray((runs == runs[:, :1]).all(axis=1))

    def _expected(self, variable: str, times: Times) -> NDArray[np.bool_]:
        """Say of each time whether the tables show a shard of the variable, as `StoreReader.expects` does."""
        if MANIFEST in self.reader.arrays:
            entries = self._entries(MANIFEST, times)[:, self.reader.layout.elements.index(variable)]
        else:
            entries = self._entries(PRESENT, times)
        return np.asarray(entries.any(axis=tuple(range(1, entries.ndim))))

    def _entries(self, name: str, times: Times) -> NDArray[Any]:
        """Return a table's row for each time. A time that is not on the axis gets the table's fill value."""
        array = self.reader.arrays[name]
        entries = np.full((times.size, *array.shape[1:]), array.fill, array.dtype)
        rows = _rows_of(self.reader.layout.time, times)
        is_on_axis = rows >= 0
        wanted = rows[is_on_axis]
        if wanted.size:
            first, last = int(wanted.min()), int(wanted.max())
            entries[is_on_axis] = self.reader.table(name).read(first, last + 1)[wanted - first]
        return entries

    @cached_property
    def _series(self) -> SeriesReader | None:
        try:
            return open_series(self._frames) if self._frames else None
        except RefusedError as error:  # A web server may offer a store and not what lies beside it.
            self._warn_of_series(error)
            return None

    def _warn_of_series(self, error: Exception) -> None:
        _warn_once(
            folder_of(series_of(self.reader.store)), str(as_told_to_reader(error, self.reader.storage))
        )

    def _choose_sources(self, times: Times, region: Region, tiles: int) -> tuple[dict[int, Indices], Indices]:
        """Decide which times to take from blocks of the series, and which from the frames.

        Return the places in `times` that each block fills, by its start, and the places left for the frames.
        """
        from_frames = np.ones(times.size, np.bool_)
        blocks: dict[int, Indices] = {}
        if times.size > 1 and self._frames and (series := self._series):
            axis = series.layout.blocks
            break_even = frames_worth_a_block(self._frames, series.layout, region, tiles)
            on_a_step = np.flatnonzero((times - axis.start) % series.layout.time.step == 0)
            for number, group in groups(axis.position(times[on_a_step])):
                start = axis.time_at(number)
                if group.size > break_even and self._is_current(series, self._frames, start):
                    places = on_a_step[group]
                    blocks[start] = places
                    from_frames[places] = False
        return blocks, np.flatnonzero(from_frames)

    def _is_current(self, series: SeriesReader, source: FramesReader, start: int) -> bool:
        if start not in self._current:
            try:
                self._current[start] = is_current(series, source, start)
            except StoreError as error:
                self._current[start] = False
                self._warn_of_series(error)
        return self._current[start]

    def _is_still_current(self, start: int) -> bool:
        """Open the series again, and say whether it has the same layout and the block is still current."""
        reopened = open_series(self.reader)
        if self._frames is None or self._series is None or reopened is None:
            return False
        return reopened.layout == self._series.layout and is_current(reopened, self._frames, start)

    def _slot(self, variable: str, time: int, shard_number: int = 0) -> Slot:
        if self.run is None:
            return Slot(variable, time, None, shard_number)
        return Slot(variable, self.run, time, shard_number)

    def _chunks_of_frames(
        self, variable: str, level: int, times: Sequence[int], parts: Sequence[Part]
    ) -> list[list[bytes | None]]:
        """Return what `chunks` gives for each of these times."""
        geometry = self.reader.layout.geometry
        down, across = geometry.tiles
        shard_number, layer = geometry.shard_and_layer(level)
        numbers = [(layer * down + part.row) * across + part.column for part in parts]
        slots = (self._slot(variable, time, shard_number) for time in times)
        return [self.reader.chunks(slot, numbers) or [None] * len(parts) for slot in slots]

    def _count_threads(self, sources: int, values: int, region: Region) -> int:
        """Return how many threads should read this many frames and blocks, whose tiles have so many values.

        A few threads decompress together, and keep a cold disk busy. Waiting for a server takes many more.
        """
        if not self.reader.storage.is_local:
            return min(sources, _REMOTE_THREADS) or 1
        if sources < _FEWEST_FOR_THREADS:
            return 1
        if values >= _VALUES_WORTH_THREADS[self.reader.layout.geometry.codec]:
            return _LOCAL_THREADS
        return 2 if isinstance(region, Cells) and values >= _VALUES_WORTH_A_SECOND_THREAD else 1


def _fill_part(out: Floats, places: Sequence[int], geometry: Geometry, part: Part, chunks: Chunks) -> None:
    """Write one part's values at some times, from its chunk in each of those frames.

    Where it does not rain, a chunk is often the same as the one before, and is not decompressed again.
    """
    last_chunk: bytes | None = None
    values: Floats | float = np.nan
    for place, chunk in zip(places, chunks, strict=True):
        if chunk != last_chunk:
            last_chunk = chunk
            values = decompress_top(geometry, chunk, part.rows_reached)[:, *part.inside] if chunk else np.nan
        out[place][:, *part.outside] = values


def _batches(places: Indices, most: int, threads: int) -> list[Indices]:
    """Cut the places of some frames into batches of at most `most`, equally many for each thread."""
    count = threads * math.ceil(places.size / (threads * most))
    return [places[first::count] for first in range(min(count, places.size))]


def _run_tasks(tasks: Sequence[Callable[[], None]], threads: int) -> None:
    if threads == 1:
        _call_each(tasks)
        return
    shares = [tasks[first::threads] for first in range(threads)]
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(_call_each, shares))


def _call_each(tasks: Sequence[Callable[[], None]]) -> None:
    for task in tasks:
        task()


def _rows_of(axis: TimeAxis, times: Times) -> Times:
    """Return the position of each time on an axis, or -1 for a time that is not on it."""
    rows, between = np.divmod(times - axis.start, axis.step)
    return np.where((between == 0) & (rows >= 0) & (rows < axis.length), rows, -1)


_warned: set[str] = set()


def _warn_once(folder: str, cause: str) -> None:
    """Warn that a series cannot be used, unless this process has already warned of that series."""
    if folder not in _warned:
        _warned.add(folder)
        log.warning("%s; meanwhile the frames are read instead", cause)
