"""Decide when to stop waiting for the rest of a run.

JMA never resends, and leaves out the members that have failed. So a run is given up once it is past its due
time, and nothing has come for it for a while.
"""

import time
from collections.abc import Iterable

from jma_config.catalog import Product
from jma_ingest.backends import Storage
from jma_ingest.commit.event_log import NANOSECONDS, EventLog
from jma_ingest.commit.events import Event, EventKind
from jma_ingest.commit.transaction import Transaction
from jma_ingest.commit.workspace import Workspace
from jma_ingest.stores.completeness.marking import show_newest_complete_run, stop_waiting
from jma_ingest.stores.completeness.progress import Progress, progress_of
from jma_ingest.stores.kinds import judgement_of
from jma_ingest.stores.layout.by_run import LayoutByRun
from jma_ingest.stores.names import latest_of
from jma_ingest.stores.reading.reader import open_reader, open_reader_of_kind
from jma_ingest.stores.writing.editor import Editor


def overdue_runs(
    storage: Storage, store: str, product: Product | None, runs: Iterable[int], settle: float
) -> list[int]:
    """Return those of some runs that are past due, and for which nothing has come for `settle` seconds.

    A product without a due time, such as the typhoon ensemble, is waited for until its next run would start.
    """
    now = time.time()
    due_after = (product.due or product.every or product.step) if product else 0
    past_due = [run for run in runs if run + due_after < now]
    growing = _runs_delivered_since(EventLog(storage, store), now - settle) if past_due else set()
    return [run for run in past_due if run not in growing]


def _runs_delivered_since(event_log: EventLog, moment: float) -> set[int | None]:
    runs: set[int | None] = set()
    for segment in event_log.newest_first(event_log.head()):
        for entry in reversed(segment.entries):
            if entry.serial < moment * NANOSECONDS:
                return runs
            if entry.kind in (EventKind.STORED, EventKind.CORRECTED):
                runs.add(entry.time)
    return runs


def give_up_runs(
    workspace: Workspace, store: str, product: Product, runs: Iterable[int], settle: float
) -> list[Event]:
    """Stop waiting for those of some runs that are still awaited and overdue, and return their events."""
    storage = workspace.storage
    with workspace.locked([store]), Transaction(workspace) as transaction:
        if (reader := open_reader_of_kind(storage, store, LayoutByRun)) is None:
            return []
        editor = Editor(transaction, store, reader.layout)
        awaited = [run for run in runs if progress_of(editor, run) is Progress.AWAITED]
        events = [
            stop_waiting(editor, run, judgement_of(editor, product, run))
            for run in overdue_runs(storage, store, product, awaited, settle)
        ]
        if editor.layout != reader.layout and (view := open_reader(storage, latest_of(store))):
            view_editor = Editor(transaction, view.store, view.layout)
            show_newest_complete_run(view_editor, editor.layout.newest_complete_run)
        transaction.commit()
    return events
