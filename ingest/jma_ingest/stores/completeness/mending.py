"""Check the root attribute `newest_complete_run` against the table that it follows from."""

from collections.abc import Iterable

from jma_ingest.stores.completeness.progress import Progress, runs_in
from jma_ingest.stores.completeness.settling import show_newest_complete_run
from jma_ingest.stores.layout.base import Layout
from jma_ingest.stores.layout.by_run import LayoutByRun
from jma_ingest.stores.mending.faults import Fault
from jma_ingest.stores.mending.mender import Mender
from jma_ingest.stores.writing.editor import Editor
from jma_ingest.zarr_io.metadata import METADATA_FILE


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
