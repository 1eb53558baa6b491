"""Find out which runs a `_latest` view shows."""

import numpy as np
from numpy.typing import NDArray

from jma_ingest.stores.latest.layout import SOURCE_RUN, LatestLayout
from jma_ingest.stores.reading.reader import StoreReader
from jma_ingest.stores.writing.receipt import Receipt
from jma_ingest.zarr_io.array import NOT_A_TIME

LatestReader = StoreReader[LatestLayout]


def supplied_times(latest: LatestReader) -> NDArray[np.int64]:
    """Return the valid times that some run supplies.

    Unlike `present`, this includes a time whose run a commit is just exchanging.
    """
    if not latest.layout.elements:
        return np.empty(0, np.int64)
    is_supplied = (latest.table(SOURCE_RUN).read(keep=False) != NOT_A_TIME).any(axis=1)
    return latest.layout.time.time_at(np.flatnonzero(is_supplied))


def newest_source_run(latest: LatestReader, rows: range) -> int:
    """Return the newest run that supplies anything at these positions, or NOT_A_TIME if none does."""
    return int(latest.table(SOURCE_RUN).read(rows.start, rows.stop).max())


def run_at_receipt(latest: LatestReader, receipt: Receipt) -> int:
    """Return the newest run that supplies the valid time which a receipt names."""
    row = latest.layout.time.position(receipt.time)
    return newest_source_run(latest, range(row, row + 1))
