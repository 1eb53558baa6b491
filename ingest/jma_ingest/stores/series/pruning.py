"""Prune the oldest times of a series block without having to build the block again."""

from collections.abc import Collection
from contextlib import suppress

import numpy as np

from jma_ingest.errors import StoreError
from jma_ingest.stores.layout.arrays import PRESENT
from jma_ingest.stores.layout.gridded import FramesLayout
from jma_ingest.stores.reading.reader import StoreReader
from jma_ingest.stores.series.clearing import (
    SeriesEditor,
    blocks_with,
    copied_tables,
    delete_block,
    edit_series_beside,
)
from jma_ingest.stores.series.layout import BLOCKS
from jma_ingest.stores.series.reading import (
    FramesReader,
    belongs_to,
    frame_trailer_crcs,
    matches_tables,
    tables_digest,
    trailer_crcs_digest,
    trimmed_digest,
)
from jma_ingest.stores.writing.editor import AnyEditor


def prune_series_of(source: AnyEditor, pruned: Collection[int]) -> None:
    """Take the times that are being pruned from a store out of its series too, in the same transaction."""
    frames = source.of_kind(FramesLayout)
    if frames and (series := edit_series_beside(source)):
        for start in blocks_with(series, pruned):
            with suppress(StoreError):  # A damaged series must not keep its source from being pruned.
                if not _trim_block(series, frames, start, pruned):
                    delete_block(series, start)


def _trim_block(series: SeriesEditor, source: FramesReader, start: int, pruned: Collection[int]) -> bool:
    """Mark the pruned times of a block as absent, and leave its shards until the rest is pruned too.

    Call this before the prune is committed. It returns False if the block should be deleted instead: when
    nothing of it is left, when at least half of it goes at once, or when it is not known to be current.
    """
    layout = series.layout
    cut = max(pruned) + layout.time.step
    if not belongs_to(layout, source.layout) or cut >= start + layout.blocks.step:
        return False
    if cut - max(min(pruned), start) >= layout.blocks.step / 2:
        return False
    with suppress(StoreError):
        # The caller's editor may already show the prune, and the block must be compared with what is stored.
        stored = StoreReader(source.storage, source.folder, source.layout)
        first_kept = layout.time.position(cut)
        stop = layout.time.position(start) + layout.block_shape.steps
        if matches_tables(series, stored, start) and series.table(PRESENT).read(first_kept, stop).any():
            return _trim_if_current(series, stored, start, cut)
    return False


def _trim_if_current(series: SeriesEditor, source: FramesReader, start: int, cut: int) -> bool:
    """Mark a block's times before `cut` as absent. Return False instead if its frames have been exchanged."""
    layout = series.layout
    steps = layout.block_shape.steps
    entry = (layout.blocks.position(start),)
    trailer_crcs = frame_trailer_crcs(source, start, steps)
    ticket, _, recorded_trailer_crcs = series.table(BLOCKS)[entry]
    if trailer_crcs_digest(trailer_crcs) != recorded_trailer_crcs:
        return False
    first, first_kept = layout.time.position(start), layout.time.position(cut)
    for row in range(first, first_kept):
        series.retract((row,))  # Plain readers must see these times go before their other tables change.
    for array in copied_tables(series):
        shape = (first_kept - first, *array.shape[1:])
        series.table(array.name).write(first, np.full(shape, array.fill, array.dtype))
    kept_tables = trimmed_digest(tables_digest(source, start, steps, since=cut))
    kept_trailer_crcs = trailer_crcs_digest(
        {slot: trailer_crc for slot, trailer_crc in trailer_crcs.items() if slot.time >= cut}
    )
    series.table(BLOCKS)[entry] = ticket, kept_tables, kept_trailer_crcs
    return True
