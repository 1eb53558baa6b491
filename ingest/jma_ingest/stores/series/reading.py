"""A series store: its source's values in chunks that are long in time, built block by block."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
from google_crc32c import extend
from numpy.typing import NDArray

from jma_ingest.errors import StoreError
from jma_ingest.stores.latest.layout import SOURCE_RUN, LatestLayout
from jma_ingest.stores.latest.reading import newest_source_run
from jma_ingest.stores.layout.arrays import MANIFEST, PRESENT
from jma_ingest.stores.layout.base import Layout, Slot
from jma_ingest.stores.layout.gridded import FramesLayout
from jma_ingest.stores.names import series_of
from jma_ingest.stores.reading.reader import AnyReader, StoreReader, open_reader_of_kind
from jma_ingest.stores.series.layout import BLOCKS, DIGEST, TRAILER_CRCS, SeriesLayout
from jma_ingest.stores.series.sizing import block_axis
from jma_ingest.tasks import run_all
from jma_ingest.times import DAY

_REQUESTS_AT_ONCE = 16


FramesReader = StoreReader[FramesLayout]
SeriesReader = StoreReader[SeriesLayout]


def open_series(source: AnyReader) -> SeriesReader | None:
    """Return a reader of a store's series, or None unless it has a sound one that was made from this very store."""
    series = series_beside(source)
    return series if series and follows(series.layout, source.layout) else None


def series_beside(source: AnyReader) -> SeriesReader | None:
    """Return a reader of whatever series lies beside a store.

    It may be from before the store was made anew or got a finer step. Plain Zarr readers still open such a one.
    """
    if isinstance(source.layout, FramesLayout):
        with suppress(StoreError):
            return open_reader_of_kind(source.storage, series_of(source.store), SeriesLayout)
    return None


def follows(series: SeriesLayout, source: Layout) -> bool:
    """Return whether a series was made from this store, and the store still has its step and variables.

    A store only ever gains variables, so one that lacks some of its series' has been restored from a backup.
    """
    return (
        isinstance(source, FramesLayout)
        and series.block_shape.source == source.id
        and series.time.step == source.time.step
        and series.elements == source.elements[: len(series.elements)]
    )


def digest(source: FramesReader, start: int, steps: int, since: int | None = None) -> int:
    """Return a checksum of what the source's tables say of a block, leaving out the times before `since`.

    It is never 0, and does not change when an axis grows.
    """
    axis, checksum = source.layout.time, 0
    rows = axis.positions(start if since is None else since, start + (steps - 1) * axis.step)
    for name in (MANIFEST,) if MANIFEST in source.arrays else (PRESENT, SOURCE_RUN):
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


def shards_to_check(source: FramesReader, steps: int) -> int:
    """Return the most shards that `frame_trailer_crcs` opens for one block."""
    layout = source.layout
    if MANIFEST in source.arrays:
        return 0
    return steps * sum(len(layout.shard_numbers(name)) for name in layout.variables)


def frame_trailer_crcs(source: FramesReader, start: int, steps: int) -> dict[Slot, int]:
    """Read the seal of each of a block's frames from its shard, if the store is of format version 1.

    The tables of such a store do not change with a correction. In version 2 the manifest has the seals,
    `digest` covers them, and the result is empty.
    """
    if MANIFEST in source.arrays:
        return {}
    layout = source.layout
    slots = [
        Slot(name, start + step * layout.time.step, None, shard_number)
        for name in sorted(layout.variables)
        for step in range(steps)
        for shard_number in layout.shard_numbers(name)
    ]
    if source.storage.is_local:
        trailers = list(map(source.trailer, slots))
    else:
        with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
            trailers = run_all(pool, source.trailer, slots)
    return {slot: trailer.trailer_crc for slot, trailer in zip(slots, trailers, strict=True) if trailer}


def trailer_crcs_digest(trailer_crcs: Mapping[Slot, int]) -> int:
    return int(extend(0, b"".join(trailer_crc.to_bytes(4) for trailer_crc in trailer_crcs.values())))


def matches_tables(series: SeriesReader, source: FramesReader, start: int) -> bool:
    """Return whether a block is built, and the source's tables are as they were then, but for pruning."""
    blocks = series.layout.blocks
    recorded = blocks.has(start) and int(series.table(BLOCKS)[blocks.position(start), DIGEST])
    if not recorded:
        return False
    found = digest(source, start, series.layout.block_shape.steps)
    return recorded in (found, trimmed_digest(found))


def is_current(series: SeriesReader, source: FramesReader, start: int) -> bool:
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


def built_blocks(series: SeriesReader) -> NDArray[np.int64]:
    blocks = series.layout.blocks
    return blocks.time_at(np.flatnonzero(series.table(BLOCKS).read()[:, DIGEST]))


def finished_blocks(source: FramesReader, steps: int, now: float) -> NDArray[np.int64]:
    """Those that have data and are over: the newest frame or run has passed them, or the clock by a day."""
    blocks, arrived = block_axis(source.layout, steps), source.arrived()
    if not arrived.size:
        return arrived
    newest = int(arrived[-1])
    if latest := source.of_kind(LatestLayout):
        row = source.layout.time.position(newest)
        newest = newest_source_run(latest, range(max(row - 10 * steps, 0), row + 1))
    starts = np.unique(blocks.floor(arrived))
    return starts[starts + blocks.step - source.layout.time.step <= max(newest, now - DAY)]
