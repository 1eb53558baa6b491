"""Mend the table of the runs' progress, and the root attribute `newest_complete_run` that follows from it."""

from collections.abc import Iterable

from jma_ingest.commit.transaction import Transaction
from jma_ingest.errors import DamageError
from jma_ingest.stores.completeness.marking import show_newest_complete_run
from jma_ingest.stores.completeness.progress import Progress, rebuild_progress, runs_in
from jma_ingest.stores.layout.base import Layout
from jma_ingest.stores.layout.by_run import PROGRESS, LayoutByRun
from jma_ingest.stores.mending.faults import Fault
from jma_ingest.stores.mending.mender import Mender
from jma_ingest.stores.writing.editor import Editor
from jma_ingest.zarr_io.metadata import METADATA_FILE
from jma_ingest.zarr_io.table import chunk_indices


def mend_progress(mender: Mender, store: str) -> None:
    """Make each lost chunk of the table again. A chunk may also be absent because it has no run on record."""
    with mender.workspace.locked([store]), Transaction(mender.workspace) as transaction:
        editor = Editor(transaction, store, mender.open(store, LayoutByRun).layout)
        table = editor.table(PROGRESS)
        is_lost = False
        for chunk in chunk_indices(table.array):
            try:
                if table.load(chunk) is None and rebuild_progress(editor, chunk):
                    mender.report(Fault(table.key(chunk), "missing"))
                    is_lost = True
            except DamageError as error:
                rebuild_progress(editor, chunk)
                mender.report(Fault(error.key, error.cause))
                is_lost = True
        if is_lost:
            transaction.commit()


def mend_newest_complete_run(mender: Mender, store: str, views: Iterable[str] = ()) -> None:
    """Give a store of forecasts and its views the right attribute.

    A missing attribute is no fault, because a commit by an earlier release leaves it out.
    """
    with mender.editing(store, LayoutByRun) as forecasts:
        newest = max(runs_in(forecasts, Progress.COMPLETE), default=None)
        others = [Editor(forecasts.transaction, view, mender.open(view, Layout).layout) for view in views]
        for editor in (forecasts, *others):
            if editor.layout.newest_complete_run not in (newest, None):
                mender.report(Fault(f"{editor.folder}/{METADATA_FILE}", "its `newest_complete_run` is wrong"))
            show_newest_complete_run(editor, newest)
