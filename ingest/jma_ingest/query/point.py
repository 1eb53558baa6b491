"""Give each place the value of the cell that holds it."""

from collections.abc import Sequence

import numpy as np

from jma_ingest.geo.places import Place
from jma_ingest.zarr_io.geometry import Geometry
from jma_ingest.zarr_io.regions import Cells
from jma_kernels.types import Floats


class Points:
    """Each place is sampled from a single cell, so there is nothing to reduce."""

    def __init__(self, places: Sequence[Place], geometry: Geometry) -> None:
        self.names = [place.name for place in places]
        self.cells = Cells(*np.array([place.cell(geometry) for place in places]).T)

    def reduce(self, values: Floats, is_direction: bool) -> Floats:
        return values
