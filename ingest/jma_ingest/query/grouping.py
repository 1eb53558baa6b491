"""Split the rows of an answer into groups that are read together."""

from contextlib import suppress

import numpy as np

from jma_ingest.errors import StoreError
from jma_ingest.query.rows import Rows
from jma_ingest.query.sources import Source
from jma_ingest.stores.layout.arrays import PRESENT
from jma_ingest.stores.series.reading import built_blocks, open_series
from jma_ingest.stores.series.sizing import block_axis, block_steps
from jma_ingest.zarr_io.regions import Indices

_MOST_FRAMES = 2**16


def group_rows(rows: Rows, most_rows: int) -> list[Indices]:
    """Split the rows' numbers into groups of at most `most_rows`, which end where the series' blocks do.

    Otherwise a block would be decompressed for each group that has some of its times.
    """
    numbers = np.arange(rows.times.size)
    source = rows.sources[0]
    most_rows = max(most_rows, 1)
    if source.run is not None or numbers.size == 1:
        return _in_groups(numbers, most_rows)
    step = source.layout.time.step
    spacing = max(int(rows.times[-1] - rows.times[0]) // (numbers.size - 1), step)
    size = max(min(most_rows, _MOST_FRAMES * step // spacing), 1)
    blocks = block_axis(source.layout, block_steps(source.layout))
    if has_many_frames(rows, source, _MOST_FRAMES // 2):
        # Such a read is slow, and smaller groups let it show progress.
        size = min(size, max(blocks.step // spacing, 1))
    span = blocks.step * max(size * spacing // blocks.step, 1)
    boundaries = np.flatnonzero(np.diff((rows.times - blocks.start) // span)) + 1
    return [group for part in np.split(numbers, boundaries) for group in _in_groups(part, size)]


def has_many_frames(rows: Rows, source: Source, many: int) -> bool:
    """Say whether the rows need more than `many` of a store's frames one by one, since no series has them."""
    axis = source.layout.time
    positions = axis.positions(int(rows.firsts().min()), int(rows.times[-1]))
    if source.run is not None or len(positions) <= many:
        return False
    with suppress(StoreError):
        if series := open_series(source.reader):
            present = source.reader.table(PRESENT).read(positions.start, positions.stop, keep=False)
            delivered = axis.time_at(
                positions.start + np.flatnonzero(present.reshape(len(present), -1).any(axis=1))
            )
            is_built = np.isin(series.layout.blocks.floor(delivered), built_blocks(series))
            return int(np.count_nonzero(~is_built)) > many
    return True


def _in_groups(numbers: Indices, size: int) -> list[Indices]:
    return [numbers[first : first + size] for first in range(0, numbers.size, size)]
