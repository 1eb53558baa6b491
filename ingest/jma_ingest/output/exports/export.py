"""Describe what an export holds, and read it from the stores a piece at a time."""

from collections.abc import Callable
from functools import partial
from typing import Any

from numpy.typing import NDArray

from jma_ingest.output.axes import Axes
from jma_ingest.output.emptiness import warn_of_no_values
from jma_ingest.query.cut import Cut
from jma_ingest.query.evaluation import Arrays
from jma_ingest.query.grids import Details, Grid, Workers
from jma_ingest.query.planning import Plan
from jma_ingest.query.progress import Advance, part_of
from jma_ingest.query.quantities import Output
from jma_ingest.query.rows import Rows
from jma_ingest.stores.layout.arrays import GRID
from jma_ingest.stores.reading.values import Times

HISTORY = "Written by jma-ingest export"

Write = Callable[[Output, Rows, slice, slice, NDArray[Any]], None]
"""A writer takes an output's values for a slice of some rows and for a slice of the grid's rows.

They have the shape (time, member, row, column). It is given the same slices again if a store changed while
they were being read.
"""


class Export:
    """An export is the choice of outputs, times and cells that go into one file."""

    def __init__(self, plan: Plan, cut: Cut, workers: Workers | None = None) -> None:
        self.plan = plan
        self.question = plan.question
        self.cut = cut
        self.axes = Axes(plan, GRID, cut)
        self.grid = Grid(plan, cut.region, workers)

    @property
    def rows(self) -> Rows:
        """Return the rows of an export that is not of every run."""
        (rows,) = self.plan.row_sets
        return rows

    @property
    def times(self) -> Times:
        return self.rows.times

    def copy(self, write: Write, height: int, advance: Advance) -> list[Details]:
        """Pass every value to `write`, in bands of this height, and return the details of each run."""

        def take(rows: Rows, some: slice, band: slice, arrays: Arrays) -> None:
            for output, values in arrays.items():
                write(output, rows, some, band, values)

        count = sum(rows.times.size for rows in self.plan.row_sets)
        details = [
            self.grid.read(rows, partial(take, rows), height, part_of(advance, rows.times.size / count))
            for rows in self.plan.row_sets
        ]
        self.grid.doubts.warn()
        warn_of_no_values(self.grid.doubts.without_values)
        return details
