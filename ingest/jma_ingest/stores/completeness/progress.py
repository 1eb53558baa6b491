"""A store of forecasts notes how far each run has got, in a hidden table.

The table is what makes sure that `complete` and `incomplete` are each announced only once for a run. The root
attribute `newest_complete_run` follows from it.
"""

from enum import IntEnum

import numpy as np

from jma_ingest.commit.event_log import EventLog
from jma_ingest.commit.events import EventKind
from jma_ingest.stores.layout.by_run import PROGRESS, LayoutByRun
from jma_ingest.stores.reading.reader import StoreReader
from jma_ingest.zarr_io.table import Index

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


_PROGRESS_AFTER = {
    EventKind.STORED: Progress.AWAITED,
    EventKind.INCOMPLETE: Progress.GIVEN_UP,
    EventKind.COMPLETE: Progress.COMPLETE,
}


def progress_of(store: ForecastReader, run: int) -> Progress:
    if not store.layout.time.has(run):
        return Progress.UNKNOWN
    return Progress(store.table(PROGRESS)[store.layout.position(run)])


def rebuild_progress(store: ForecastReader, chunk: Index) -> bool:
    """Rebuild a lost chunk of the table from the events that are still kept, and say if it has any run."""
    table, axis = store.table(PROGRESS), store.layout.time
    table.start_afresh(chunk)
    for run, progress in _progress_in_events(store).items():
        position = store.layout.position(run)
        if axis.has(run) and not store.layout.is_pruned(run) and table.chunk_at(position) == chunk:
            table[position] = progress
    return bool(table.edit(chunk).any())


def _progress_in_events(store: ForecastReader) -> dict[int, Progress]:
    """Return how far each run has got by the store's events since the last `reset`."""
    event_log = EventLog(store.storage, store.store)
    found: dict[int, Progress] = {}
    for segment in event_log.newest_first(event_log.head()):
        for entry in reversed(segment.entries):
            if entry.kind == EventKind.RESET:
                return found
            if entry.time is not None and (progress := _PROGRESS_AFTER.get(entry.kind)):
                found[entry.time] = max(progress, found.get(entry.time, progress))
    return found


def runs_in(store: ForecastReader, progress: Progress) -> list[int]:
    """Return the runs that have got exactly so far, oldest first."""
    positions = np.flatnonzero(store.table(PROGRESS).read(keep=False) == progress)
    runs: list[int] = store.layout.time.time_at(positions).tolist()
    return runs
