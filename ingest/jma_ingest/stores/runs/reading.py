"""Find out how much of one run a store has."""

import numpy as np
from numpy.typing import NDArray

from jma_ingest.stores.layout.arrays import PRESENT, period_table
from jma_ingest.stores.reading.reader import StoreReader
from jma_ingest.stores.runs.layout import RunsLayout
from jma_ingest.zarr_io.array import NOT_A_TIME

RunsReader = StoreReader[RunsLayout]


def present_in_run(runs: RunsReader, run: int) -> NDArray[np.bool_]:
    """Say which leads and members of a run have been delivered, as an array by lead and member."""
    position = runs.layout.time.position(run)
    return runs.table(PRESENT).read(position, position + 1).reshape(len(runs.layout.leads), -1)


def valid_times_of_run(runs: RunsReader, run: int) -> NDArray[np.int64]:
    """Return the valid times from a run's first delivered lead to its last, or all if it has none."""
    layout = runs.layout
    row = layout.time.position(run)
    delivered = present_in_run(runs, run).any(axis=1)
    # While a commit exchanges a lead's period, that lead is not `present`, but it still has a period.
    for name, variable in layout.variables.items():
        if variable.has_period:
            delivered |= runs.table(period_table(name)).read(row, row + 1)[0] != NOT_A_TIME
    leads = layout.leads
    if delivered.any():
        indices = np.flatnonzero(delivered)
        leads = leads[indices[0] : indices[-1] + 1]
    return np.array([run + lead for lead in leads])
