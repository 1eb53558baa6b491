"""These tables say which code writes and mends each kind of store, by the type of its layout.

A new kind of store is a folder beside this file, an entry in each of these tables, and one in `LAYOUT_TYPES`
in `layout/files.py`. That table stands apart so that a program which only reads need not import the rest.
"""

from collections.abc import Callable
from typing import Any

from jma_ingest.stores.guidance.layout import GuidanceLayout
from jma_ingest.stores.guidance.mending import mend_guidance
from jma_ingest.stores.guidance.reading import row_precedence_at_receipt
from jma_ingest.stores.guidance.writing import GuidanceWriter
from jma_ingest.stores.latest.layout import LatestLayout
from jma_ingest.stores.latest.mending import mend_latest
from jma_ingest.stores.latest.reading import run_at_receipt
from jma_ingest.stores.layout.base import Layout
from jma_ingest.stores.mending.mender import Mender
from jma_ingest.stores.observations.layout import ObservationsLayout
from jma_ingest.stores.observations.mending import mend_observations
from jma_ingest.stores.observations.writing import ObservationsWriter
from jma_ingest.stores.reading.reader import AnyReader, StoreReader
from jma_ingest.stores.runs.layout import RunsLayout
from jma_ingest.stores.runs.mending import mend_runs
from jma_ingest.stores.runs.writing import RunsWriter
from jma_ingest.stores.series.layout import SeriesLayout
from jma_ingest.stores.series.mending import report_renamed_series
from jma_ingest.stores.writing.receipt import Receipt, precedence_at_receipt
from jma_ingest.stores.writing.writer import Writer

WRITERS: dict[type[Layout], type[Writer]] = {
    ObservationsLayout: ObservationsWriter,
    RunsLayout: RunsWriter,
    GuidanceLayout: GuidanceWriter,
}
"""These are the kinds that take deliveries. A `_latest` view and a series are made from other stores."""

MENDERS: dict[type[Layout], Callable[[Mender, str], None]] = {
    ObservationsLayout: mend_observations,
    RunsLayout: mend_runs,
    LatestLayout: mend_latest,
    GuidanceLayout: mend_guidance,
    SeriesLayout: report_renamed_series,
}
"""Each of these mends the store with a given name. A series under its own name is mended with its source."""

_RECEIPT_READERS: dict[type[Layout], Callable[[StoreReader[Any], Receipt], int]] = {
    ObservationsLayout: precedence_at_receipt,
    RunsLayout: precedence_at_receipt,
    LatestLayout: run_at_receipt,
    GuidanceLayout: row_precedence_at_receipt,
}
"""Each of these returns what a store has in the place that a receipt names, to compare with its `least`."""


def receipt_holds(receipt: Receipt, store: AnyReader) -> bool:
    """Say whether a store still has the field that a receipt names, or something that has replaced it."""
    if store.layout.is_pruned(receipt.time):
        return True
    if not store.layout.has_place_for(receipt.slot):
        return False
    return _RECEIPT_READERS[type(store.layout)](store, receipt) >= receipt.least
