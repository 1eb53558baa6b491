"""Notice that a store has lost the newest chunks of `present`.

A chunk that is absent reads as "nothing delivered". Such a store would seem to be empty, or to end earlier
than it does, and no read would ever reach the times at which its other tables contradict that.
"""

import numpy as np
from numpy.typing import NDArray

from jma_ingest import times
from jma_ingest.stores.layout.arrays import MANIFEST, PRESENT
from jma_ingest.stores.reading.reader import AnyReader

_ROWS_AT_ONCE = 1024


def check_nothing_lost_after(reader: AnyReader, arrived: NDArray[np.int64]) -> None:
    """Raise DamageError if the manifest lists a shard in a later chunk of `present` than these times reach.

    An axis usually ends at the newest time, and then this reads nothing. Call it within a consistent read.
    """
    if MANIFEST not in reader.arrays:
        return
    axis, rows_per_chunk = reader.layout.time, reader.arrays[PRESENT].chunks[0]
    chunks_reached = axis.position(int(arrived[-1])) // rows_per_chunk + 1 if arrived.size else 0
    for first in range(chunks_reached * rows_per_chunk, axis.length, _ROWS_AT_ONCE):
        rows = reader.table(MANIFEST).read(first, first + _ROWS_AT_ONCE, keep=False)
        if not rows.any():
            continue
        # A commit writes `present` after the manifest. The earlier times can be read without waiting for it.
        if arrived.size and reader.storage.is_committing(reader.folder):
            return
        row = first + int(rows.nonzero()[0][0])
        key = reader.table(PRESENT).key_at((row,))
        raise reader.damage(key, f"it has no entry for {times.iso(axis.time_at(row))}")
