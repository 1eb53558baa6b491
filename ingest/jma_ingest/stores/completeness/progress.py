"""A store of forecasts notes how far each run has got, in a hidden table.

The table is what makes sure that `complete` and `incomplete` are each announced only once for a run. The root
attribute `newest_complete_run` follows from it.
"""

from enum import IntEnum

import numpy as np

from jma_ingest.stores.layout.by_run import PROGRESS, LayoutByRun
from jma_ingest.stores.reading.reader import StoreReader

ForecastReader = StoreReader[LayoutByRun]


class Progress(IntEnum):
    """The numbers are part of the format."""

    UNKNOWN = 0
    """Nothing of the run has come, or it was stored by a release that kept no such table."""
    AWAITED = 1
    """Part of the run has come, and the rest is still expected."""
    GIVEN_UP = 2
    """The daemon has stopped waiting. The run can still become complete."""
    COMPLETE = 3


def progress_of(store: ForecastReader, run: int) -> Progress:
    if not store.layout.time.has(run):
        return Progress.UNKNOWN
    return Progress(store.table(PROGRESS)[store.layout.position(run)])


def runs_in(store: ForecastReader, progress: Progress) -> list[int]:
    """Return the runs that have got exactly so far, oldest first."""
    positions = np.flatnonzero(store.table(PROGRESS).read(keep=False) == progress)
    runs: list[int] = store.layout.time.time_at(positions).tolist()
    return runs
