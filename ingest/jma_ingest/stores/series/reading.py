"""A series store: its source's values in chunks that are long in time, built block by block."""

import math
import uuid
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
from google_crc32c import extend
from numpy.typing import NDArray

from jma_ingest.backends import Storage
from jma_ingest.errors import StoreError
from jma_ingest.stores.layout.arrays import BLOCKS, DIGEST, MANIFEST, SOURCE_RUN, TRAILER_CRCS
from jma_ingest.stores.layout.axis import TimeAxis, covering
from jma_ingest.stores.layout.base import (
    FORMAT_VERSION,
    BlockShape,
    Geometry,
    Layout,
    Slot,
    folder_names,
    folder_of,
)
from jma_ingest.stores.layout.files import LAYOUT, SPARE_LAYOUT, parse_layout, read_layout
from jma_ingest.stores.reading.reader import StoreReader
from jma_ingest.tasks import run_all
from jma_ingest.times import DAY

_SUFFIX = "_series"
# A week keeps the unfinished block, which is read from the frames, quick.
_BLOCK_SECONDS, _FEWEST_STEPS, _MOST_STEPS = 7 * DAY, 28, 1008
# Radar chunks compress a hundredfold, and model chunks by half.
_CHUNK_VALUES = {"zstd": 1008 * 20 * 20, "blosc": 2**15}
_SHARD_VALUES, _SHARD_CHUNKS = 1008 * 240 * 320, 2048  # a shard is built in memory, and its index read whole
_REQUESTS_AT_ONCE = 16


def series_of(store: str) -> str:
    return store + _SUFFIX


def source_of(series: str) -> str:
    return series.removesuffix(_SUFFIX)


def can_have_series(layout: Layout) -> bool:
    return layout.kind in ("observation", "latest") and layout.series is None


def is_series(storage: Storage, store: str) -> bool:
    """A user's own product may have a name that ends like one."""
    if not store.endswith(_SUFFIX):
        return False
    layouts = (
        parse_layout(storage.read(f"{folder_of(store)}/{key}") or b"") for key in (LAYOUT, SPARE_LAYOUT)
    )
    layout = next(filter(None, layouts), None)
    if layout:
        return layout.series is not None
    return all(storage.names(folder_of(name)) for name in (store, source_of(store)))


def store_names(storage: Storage) -> list[str]:
    """Without their series."""
    return [name for name in folder_names(storage) if not is_series(storage, name)]


def open_series(source: StoreReader) -> StoreReader | None:
    """None unless there is a sound one, made from this very store."""
    series = series_beside(source)
    return series if series and follows(series.layout, source.layout) else None


def series_beside(source: StoreReader) -> StoreReader | None:
    """Also one from before the store was made anew or got a finer step. Plain readers still open that."""
    folder = folder_of(series_of(source.store))
    with suppress(StoreError):
        if can_have_series(source.layout) and (layout := read_layout(source.storage, folder)):
            return StoreReader(source.storage, folder, layout) if layout.series else None
    return None


def follows(series: Layout, source: Layout) -> bool:
    """Return whether a series was made from this store, and the store still has its step and variables.

    A store only ever gains variables, so one that lacks some of its series' has been restored from a backup.
    """
    return (
        series.series is not None
        and series.series.source == source.id
        and series.time.step == source.time.step
        and series.elements == source.elements[: len(series.elements)]
    )


def block_steps(source: Layout) -> int:
    return min(max(_BLOCK_SECONDS // source.time.step, _FEWEST_STEPS), _MOST_STEPS)


def block_axis(source: Layout, steps: int) -> TimeAxis:
    """The starts of the blocks that a store's times lie in. They are fixed, whatever time it starts at."""
    axis = source.time
    length = axis.step * steps
    first = axis.start - (axis.start - axis.start % axis.step) % length
    return covering(TimeAxis(first, length, 0), [axis.last])


def series_layout(stored: Layout | None, source: Layout, blocks: Iterable[int]) -> Layout:
    """With room for these blocks, and for all before them that the source could come to fill."""
    block_shape = stored.block_shape if stored else _new_block_shape(source)
    first = block_axis(source, block_shape.steps).start
    axis = covering(
        stored.blocks if stored else TimeAxis(first, source.time.step * block_shape.steps, 0),
        [first, *blocks],
    )
    return source.model_copy(
        update={
            "id": stored.id if stored else uuid.uuid4().hex,
            "time": TimeAxis(axis.start, source.time.step, axis.length * block_shape.steps),
            "pruned_before": None,
            "version": FORMAT_VERSION,
            "series": block_shape,
        }
    )


def _new_block_shape(source: Layout) -> BlockShape:
    geometry, steps = source.gridded, block_steps(source)
    side = max(math.isqrt(_CHUNK_VALUES[geometry.codec] // (steps * geometry.depth)), 1)
    height, width = (
        _chunk_side(side, *sizes) for sizes in zip(geometry.tile, geometry.window[2:], strict=True)
    )
    return BlockShape(
        source=source.id, steps=steps, chunk=(height, width), shard=_shard(geometry, steps, (height, width))
    )


def _chunk_side(side: int, tile: int, size: int) -> int:
    """One that divides the source's tiles if any is near, so that each tile is decompressed only once."""
    divisors = [number for number in range(side * 2 // 3 + 1, side * 3 // 2) if tile % number == 0]
    return min(min(divisors, key=lambda number: abs(number - side), default=side), size)


def _shard(geometry: Geometry, steps: int, chunk: tuple[int, int]) -> tuple[int, int]:
    """The whole grid, halved until it is small enough: along the source's tiles, as far as that goes."""
    units = [tile if tile % side == 0 else side for tile, side in zip(geometry.tile, chunk, strict=True)]
    sides = [math.ceil(size / unit) * unit for size, unit in zip(geometry.window[2:], units, strict=True)]
    while sides != list(chunk) and (
        math.prod(sides) * steps * geometry.depth > _SHARD_VALUES
        or math.prod(sides) > _SHARD_CHUNKS * math.prod(chunk)
    ):
        units = list(chunk) if sides == units else units
        axis = max((0, 1), key=lambda axis: (sides[axis] > units[axis], sides[axis]))
        sides[axis] = math.ceil(sides[axis] / units[axis] / 2) * units[axis]
    return sides[0], sides[1]


def digest(source: StoreReader, start: int, steps: int, since: int | None = None) -> int:
    """Return a checksum of what the source's tables say of a block, leaving out the times before `since`.

    It is never 0, and does not change when an axis grows.
    """
    axis, checksum = source.layout.time, 0
    rows = axis.positions(start if since is None else since, start + (steps - 1) * axis.step)
    for name in (MANIFEST,) if MANIFEST in source.arrays else ("present", SOURCE_RUN):
        if name in source.arrays:
            values = source.table(name).read(rows.start, rows.stop)
            row, *others = where = np.nonzero(values != source.arrays[name].fill)
            for part in (row + rows.start - axis.position(start), *others, values[where]):
                checksum = extend(checksum, part.astype("<i8").tobytes())
    return int(checksum) or 1


def trimmed_digest(plain: int) -> int:
    """Return the digest that a block records when its shards still hold times that have been pruned.

    Releases that would serve those times do not recognise it, and so read the frames.
    """
    return int(extend(plain, b"trimmed")) or 1


def shards_to_check(source: StoreReader, steps: int) -> int:
    """Return the most shards that `frame_trailer_crcs` opens for one block."""
    layout = source.layout
    if MANIFEST in source.arrays:
        return 0
    return steps * sum(map(layout.gridded.shards_per_time, layout.variables.values()))


def frame_trailer_crcs(source: StoreReader, start: int, steps: int) -> dict[Slot, int]:
    """Read the seal of each of a block's frames from its shard, if the store is of format version 1.

    The tables of such a store do not change with a correction. In version 2 the manifest has the seals,
    `digest` covers them, and the result is empty.
    """
    if MANIFEST in source.arrays:
        return {}
    layout = source.layout
    slots = [
        Slot(name, start + step * layout.time.step, None, block)
        for name, variable in sorted(layout.variables.items())
        for step in range(steps)
        for block in range(layout.gridded.shards_per_time(variable))
    ]
    if source.storage.is_local:
        trailers = list(map(source.trailer, slots))
    else:
        with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
            trailers = run_all(pool, source.trailer, slots)
    return {slot: trailer.trailer_crc for slot, trailer in zip(slots, trailers, strict=True) if trailer}


def trailer_crcs_digest(trailer_crcs: Mapping[Slot, int]) -> int:
    return int(extend(0, b"".join(trailer_crc.to_bytes(4) for trailer_crc in trailer_crcs.values())))


def matches_tables(series: StoreReader, source: StoreReader, start: int) -> bool:
    """Return whether a block is built, and the source's tables are as they were then, but for pruning."""
    blocks = series.layout.blocks
    recorded = blocks.has(start) and int(series.table(BLOCKS)[blocks.position(start), DIGEST])
    if not recorded:
        return False
    found = digest(source, start, series.layout.block_shape.steps)
    return recorded in (found, trimmed_digest(found))


def is_current(series: StoreReader, source: StoreReader, start: int) -> bool:
    """Return whether a block has the values of all the frames that the source now has in it.

    A commit clears the blocks that it changes, but a restore from a backup does not, and nor does a
    release that knew of no series. For format version 1 this opens every shard of the block.
    """
    if not matches_tables(series, source, start):
        return False
    trailer_crcs = frame_trailer_crcs(source, start, series.layout.block_shape.steps)
    return bool(
        trailer_crcs_digest(trailer_crcs)
        == series.table(BLOCKS)[series.layout.blocks.position(start), TRAILER_CRCS]
    )


def built_blocks(series: StoreReader) -> NDArray[np.int64]:
    blocks = series.layout.blocks
    return blocks.time_at(np.flatnonzero(series.table(BLOCKS).read()[:, DIGEST]))


def finished_blocks(source: StoreReader, steps: int, now: float) -> NDArray[np.int64]:
    """Those that have data and are over: the newest frame or run has passed them, or the clock by a day."""
    blocks, arrived = block_axis(source.layout, steps), source.arrived()
    if not arrived.size:
        return arrived
    newest = int(arrived[-1])
    if SOURCE_RUN in source.arrays:
        row = source.layout.time.position(newest)
        newest = int(source.table(SOURCE_RUN).read(max(row - 10 * steps, 0), row + 1).max())
    starts = np.unique(blocks.floor(arrived))
    return starts[starts + blocks.step - source.layout.time.step <= max(newest, now - DAY)]
