"""Note within a commit that runs are complete, or that they are no longer awaited, and announce it."""

import logging
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice

from jma_ingest.commit.events import Event, EventKind
from jma_ingest.errors import DamageError
from jma_ingest.stores.completeness.lacks import Judgement
from jma_ingest.stores.completeness.progress import (
    ForecastReader,
    Progress,
    progress_of,
    rebuild_progress,
    runs_in,
)
from jma_ingest.stores.layout.arrays import PRESENT
from jma_ingest.stores.layout.by_run import PROGRESS, LayoutByRun
from jma_ingest.stores.writing.editor import AnyEditor, Editor

ForecastEditor = Editor[LayoutByRun]

# In a store without `newest_complete_run`, a commit looks for a complete run. It judges at most this many of
# the newest runs, and seeks those among this many positions at the end of the axis.
_RUNS_SEARCHED = 8
_POSITIONS_SEARCHED = 256

log = logging.getLogger(__name__)


def mark_complete_runs(
    editor: ForecastEditor, grown: Collection[int], is_complete: Callable[[int], bool]
) -> None:
    """Judge the runs that have `grown` in this commit, and announce those that have become complete."""
    if editor.layout.newest_complete_run is None:
        # Damage to other runs must not keep this commit's files out, and `verify` reports it.
        with suppress(DamageError):
            _find_newest_complete_run(editor, grown, is_complete)
    for run in sorted(grown):
        progress = _progress_despite_damage(editor, run)
        if progress is Progress.COMPLETE:
            continue
        if is_complete(run):
            _note_complete(editor, run)
            editor.transaction.announce(Event(EventKind.COMPLETE, editor.store, run))
        elif progress is Progress.UNKNOWN:
            _note(editor, run, Progress.AWAITED)


def stop_waiting(editor: ForecastEditor, run: int, judgement: Judgement) -> Event:
    """End the wait for a run, and return the event that announces this.

    The event is `incomplete`, unless the settings have changed so that the run now counts as complete.
    """
    if judgement.is_complete:
        _note_complete(editor, run)
        event = Event(EventKind.COMPLETE, editor.store, run)
    else:
        _note(editor, run, Progress.GIVEN_UP)
        details = {"lacks": judgement.lacks.as_json(), "rule": judgement.rule}
        event = Event(EventKind.INCOMPLETE, editor.store, run, details)
    editor.transaction.announce(event)
    return event


def show_newest_complete_run(editor: AnyEditor, run: int | None) -> None:
    """Have the commit give a store this value of the root attribute `newest_complete_run`."""
    if editor.layout.newest_complete_run != run:
        editor.layout = replace(editor.layout, newest_complete_run=run)


def _find_newest_complete_run(
    editor: ForecastEditor, grown: Collection[int], is_complete: Callable[[int], bool]
) -> None:
    """Give the root attribute to a store that an earlier release has written to, and announce nothing."""
    show_newest_complete_run(editor, max(runs_in(editor, Progress.COMPLETE), default=None))
    for run in islice(_newest_runs(editor), _RUNS_SEARCHED):
        progress = progress_of(editor, run)
        if progress is Progress.COMPLETE:
            return
        if progress is Progress.UNKNOWN and run not in grown and is_complete(run):
            _note_complete(editor, run)
            return


def _newest_runs(store: ForecastReader) -> Iterator[int]:
    """Yield the runs near the end of the axis of which anything has come, newest first."""
    axis = store.layout.time
    for position in range(axis.length)[-_POSITIONS_SEARCHED:][::-1]:
        if store.table(PRESENT).read(position, position + 1).any():
            yield axis.time_at(position)


def _progress_despite_damage(editor: ForecastEditor, run: int) -> Progress:
    """Return a run's progress. A damaged chunk of the table is made again, so that deliveries can go on."""
    try:
        return progress_of(editor, run)
    except DamageError as error:
        log.warning("%s/%s: %s; it is made again from the events", error.location, error.key, error.cause)
        rebuild_progress(editor, editor.table(PROGRESS).chunk_at(editor.layout.position(run)))
        return progress_of(editor, run)


def _note(editor: ForecastEditor, run: int, progress: Progress) -> None:
    editor.table(PROGRESS)[editor.layout.position(run)] = progress


def _note_complete(editor: ForecastEditor, run: int) -> None:
    _note(editor, run, Progress.COMPLETE)
    show_newest_complete_run(editor, max(run, editor.layout.newest_complete_run or run))
