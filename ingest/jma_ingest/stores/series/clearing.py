"""Mark blocks of a series as not built, when their source changes or they cannot be trusted."""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from jma_ingest.commit.journal import Phase
from jma_ingest.errors import StoreError
from jma_ingest.stores.layout.arrays import PRESENT
from jma_ingest.stores.layout.gridded import FramesLayout
from jma_ingest.stores.series.layout import BLOCKS, SeriesLayout
from jma_ingest.stores.series.reading import SeriesReader, series_beside
from jma_ingest.stores.writing.editor import AnyEditor, Editor
from jma_ingest.zarr_io.array import Array

SeriesEditor = Editor[SeriesLayout]


def clear_changed_blocks(source: Editor[FramesLayout]) -> None:
    """Clear the blocks that an editor has made stale, in the same transaction. Call it after the changes."""
    changed = source.changed_times()
    if changed and (series := edit_series_beside(source)):
        for start in blocks_with(series, changed):
            with suppress(StoreError):  # A damaged series must not keep a delivery out.
                clear_block(series, start)


def edit_series_beside(source: AnyEditor) -> SeriesEditor | None:
    """Return an editor of a store's series within the store's transaction, or None if it has no series."""
    series = series_beside(source)
    return Editor(source.transaction, series.store, series.layout) if series else None


def blocks_with(series: SeriesReader, moments: Iterable[int]) -> list[int]:
    """Return the starts of the series' blocks in which any of these times lie."""
    blocks = series.layout.blocks
    return [start for start in {blocks.floor(time) for time in moments} if blocks.has(start)]


def clear_block(series: SeriesEditor, start: int) -> None:
    """Mark a block as not built, which also voids the ticket of anyone building it. Its shards stay."""
    if series.table(BLOCKS)[(series.layout.blocks.position(start),)].any():
        _blank_block(series, start, [series.arrays[PRESENT]])


def delete_block(series: SeriesEditor, start: int) -> None:
    """Mark a block as not built, and delete its shards and its rows of every table."""
    _blank_block(series, start, copied_tables(series))
    for slot in series.layout.slots_of_block(start):
        series.put_shard(slot, None)


def copied_tables(series: SeriesReader) -> list[Array]:
    """Return the tables that a series repeats from its source."""
    return [array for array in series.arrays.values() if array.role == "table" and not array.hidden]


def _blank_block(series: SeriesEditor, start: int, tables: list[Array]) -> None:
    """Clear a block's row in the table of blocks, and reset its rows of these tables to the fill value."""
    layout = series.layout
    # The block's own row is cleared first, because the other tables may be damaged.
    series.table(BLOCKS)[(layout.blocks.position(start),)] = 0
    series.presence_phase = Phase.RETRACT  # Readers must stop using the block before its source changes.
    for array in tables:
        blank = np.full((layout.block_shape.steps, *array.shape[1:]), array.fill, array.dtype)
        series.table(array.name).write(layout.time.position(start), blank)
