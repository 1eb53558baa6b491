"""Each kind of store is entered here, by the type of its layout.

A kind has a folder beside this file, a line in `KINDS`, and a line in `LAYOUT_TYPES` in `layout/files.py`.
That table stands apart so that a program which only reads need not import the writers and menders.
CONTRIBUTING.md lists the steps for a new kind, including those that let deliveries reach it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jma_config.catalog import Product
from jma_ingest.stores.completeness.lacks import Judgement
from jma_ingest.stores.completeness.progress import ForecastReader
from jma_ingest.stores.guidance.judging import judge_guidance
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
from jma_ingest.stores.runs.judging import judge_run
from jma_ingest.stores.runs.layout import RunsLayout
from jma_ingest.stores.runs.mending import mend_runs
from jma_ingest.stores.runs.writing import RunsWriter
from jma_ingest.stores.series.layout import SeriesLayout
from jma_ingest.stores.series.mending import report_renamed_series
from jma_ingest.stores.writing.receipt import Receipt, precedence_at_receipt
from jma_ingest.stores.writing.writer import Writer


class Kind(NamedTuple):
    """A kind says how stores with one type of layout are written and mended."""

    writer: type[Writer] | None
    """The writer takes deliveries in. A kind that is made from another store has none."""
    mend: Callable[[Mender, str], None]
    """`verify` and `repair` call this function with the name of each store of the kind."""
    read_receipt: Callable[[StoreReader[Any], Receipt], int] | None
    """`read_receipt` reads from a store the number that a receipt noted. A kind without receipts has none."""
    judge_run: Callable[[StoreReader[Any], Product | None, int], Judgement] | None = None
    """`judge_run` says whether a run is complete, and what it lacks. A kind without runs has none."""


KINDS: dict[type[Layout], Kind] = {
    ObservationsLayout: Kind(ObservationsWriter, mend_observations, precedence_at_receipt),
    RunsLayout: Kind(RunsWriter, mend_runs, precedence_at_receipt, judge_run),
    GuidanceLayout: Kind(GuidanceWriter, mend_guidance, row_precedence_at_receipt, judge_guidance),
    LatestLayout: Kind(None, mend_latest, run_at_receipt),
    # A series is mended along with its source, so it comes here only if it has been renamed.
    SeriesLayout: Kind(None, report_renamed_series, None),
}


def writer_for(layout: Layout) -> type[Writer]:
    """Return the writer for a layout that a delivery has been planned into."""
    writer = KINDS[type(layout)].writer
    assert writer, "no delivery is planned into a store that is made from another"
    return writer


def judgement_of(store: ForecastReader, product: Product | None, run: int) -> Judgement:
    """Say whether a run in any kind of store is complete, and what it lacks."""
    judge = KINDS[type(store.layout)].judge_run
    assert judge, "every kind that has runs can judge them"
    return judge(store, product, run)


def receipt_holds(receipt: Receipt, store: AnyReader) -> bool:
    """Say whether a store still has the field that a receipt names, or something that has replaced it."""
    if store.layout.is_pruned(receipt.time):
        return True
    if not store.layout.has_place_for(receipt.slot):
        return False
    read_receipt = KINDS[type(store.layout)].read_receipt
    return read_receipt is not None and read_receipt(store, receipt) >= receipt.at_least
