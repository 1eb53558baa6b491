"""A sampler says which cells to read, and turns their values into those of the answer."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from jma_ingest.zarr_io.regions import Cells, Region
from jma_kernels.types import Floats


class Sampler(Protocol):
    @property
    def region(self) -> Region: ...

    @property
    def is_by_cell(self) -> bool:
        """Say whether each cell's value is in the answer as it is."""

    def reduce(self, values: Floats, is_direction: bool) -> Floats:
        """Turn values whose last axes are those of the region into the answer's values."""

    def mean(self, values: Floats) -> Floats:
        """Return each area's mean of values that are never missing. A single cell's mean is its value."""


class EachCell:
    """Each cell of a region is in the answer, so there is nothing to reduce."""

    is_by_cell = True

    def __init__(self, region: Region) -> None:
        self.region = region

    @classmethod
    def of_cells(cls, cells: Sequence[tuple[int, int]]) -> "EachCell":
        """Return the sampler of the cells that have these rows and columns."""
        return cls(Cells(*np.array(cells).T))

    def reduce(self, values: Floats, is_direction: bool) -> Floats:
        return values

    def mean(self, values: Floats) -> Floats:
        return values
