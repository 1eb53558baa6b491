"""Open a store's series, and find out which of its blocks are built, due and still current.

A block is a copy of some frames, so it is right only while they stay the same. When it is built, it records a
digest, which is a checksum of what the source's tables say of its times. The block is current as long as the
source still gives that digest. Format version 1 has no manifest, so its tables do not show a correction.
There the block also records a digest of the trailer CRCs of the frames themselves.
"""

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
    """Return a reader of a store's series, or None unless it has a sound one made from this very store."""
    series = series_beside(source)
    return series if series and belongs_to(series.layout, source.layout) else None


def series_beside(source: AnyReader) -> SeriesReader | None:
    """Return a reader of whatever series lies beside a store, or None if there is none that can be read.

    It may be from before the store was made anew or got a finer step. Plain Zarr readers still open such a
    series.
    """
    if isinstance(source.layout, FramesLayout):
        with suppress(StoreError):
            return open_reader_of_kind(source.storage, series_of(source.store), SeriesLayout)
    return None


def belongs_to(series: SeriesLayout, source: Layout) -> bool:
    """Say whether a series was made from this store, and the store still has its step and variables.

    A store only ever gains variables, so one that lacks some of its series' has been restored from a backup.
    """
    return (
        isinstance(source, FramesLayout)
        and series.block_shape.source == source.id
        and series.time.step == source.time.step
        and series.elements == source.elements[: len(series.elements)]
    )


def tables_digest(source: FramesReader, start: int, steps: int, since: int | None = None) -> int:
    """Return a checksum of what the source's tables say of a block, leaving out the times before `since`.

    It is never 0, and does not change when an axis grows.
    """
    axis = source.layout.time
    rows = axis.positions(start if since is None else since, start + (steps - 1) * axis.step)
    if MANIFEST in source.arrays:
        names = [MANIFEST]
    else:
        names = [name for name in (PRESENT, SOURCE_RUN) if name in source.arrays]
    checksum = 0
    for name in names:
        values = source.table(name).read(rows.start, rows.stop)
        # Only the entries that are set count, each with its indices, so longer axes make no difference.
        where = np.nonzero(values != source.arrays[name].fill)
        found_rows, *other_indices = where
        steps_in_block = found_rows + rows.start - axis.position(start)
        for part in (steps_in_block, *other_indices, values[where]):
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
    """Read the trailer CRC of each of a block's frames from its shard, in a store of format version 1.

    The tables of such a store do not change with a correction. In version 2 the manifest has the trailer
    CRCs, `tables_digest` covers them, and the result is empty.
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
    """Return one checksum of all these trailer CRCs, in their order. It is 0 if there are none."""
    return int(extend(0, b"".join(trailer_crc.to_bytes(4) for trailer_crc in trailer_crcs.values())))


def matches_tables(series: SeriesReader, source: FramesReader, start: int) -> bool:
    """Say whether a block is built, and the source's tables are as they were then, but for pruning."""
    blocks = series.layout.blocks
    if not blocks.has(start):
        return False
    recorded = int(series.table(BLOCKS)[blocks.position(start), DIGEST])
    if not recorded:
        return False
    found = tables_digest(source, start, series.layout.block_shape.steps)
    return recorded in (found, trimmed_digest(found))


def is_current(series: SeriesReader, source: FramesReader, start: int) -> bool:
    """Say whether a block has the values of all the frames that the source now has in it.

    A commit clears the blocks that it changes, but a restore from a backup does not, and nor does a
    release that knew of no series. For format version 1 this opens every shard of the block.
    """
    if not matches_tables(series, source, start):
        return False
    trailer_crcs = frame_trailer_crcs(source, start, series.layout.block_shape.steps)
    recorded = series.table(BLOCKS)[series.layout.blocks.position(start), TRAILER_CRCS]
    return bool(trailer_crcs_digest(trailer_crcs) == recorded)


def built_blocks(series: SeriesReader) -> NDArray[np.int64]:
    """Return the starts of the blocks that are marked as built, whether or not they are current."""
    blocks = series.layout.blocks
    return blocks.time_at(np.flatnonzero(series.table(BLOCKS).read()[:, DIGEST]))


def finished_blocks(source: FramesReader, steps: int, now: float) -> NDArray[np.int64]:
    """Return the starts of the blocks that have data and are over.

    A block is over once the newest frame or run has reached its last time, or the clock has passed that time
    by a day.
    """
    blocks = block_axis(source.layout, steps)
    arrived = source.arrived()
    if not arrived.size:
        return arrived
    newest = int(arrived[-1])
    if latest := source.of_kind(LatestLayout):
        # The `_latest` view reaches into the future, so its newest run counts, and not its newest time.
        row = source.layout.time.position(newest)
        newest = newest_source_run(latest, range(max(row - 10 * steps, 0), row + 1))
    starts = np.unique(blocks.floor(arrived))
    last_times = starts + blocks.step - source.layout.time.step
    return starts[last_times <= max(newest, now - DAY)]
