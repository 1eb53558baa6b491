"""Find the part of a store's grid that lies in a box."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jma_config.values import SettingsError
from jma_ingest import grids
from jma_ingest.zarr_io.geometry import Geometry
from jma_ingest.zarr_io.regions import Indices, Rectangle

_EDGE = 1e-6  # A cell's centre may lie this many degrees outside the box and still count.


class Bounds(NamedTuple):
    south: float
    north: float
    west: float
    east: float


class Cut(NamedTuple):
    """A cut lists some rows and columns of a store's grid, with their coordinates."""

    rows: Indices
    columns: Indices
    latitudes: NDArray[np.float64]
    longitudes: NDArray[np.float64]
    """The longitudes rise, and are negative where those of the box were."""

    @property
    def region(self) -> Rectangle:
        return Rectangle(self.rows, self.columns)


def parse_box(box: str | Sequence[float]) -> Bounds:
    """Return the bounds in a text such as "34,37,138,141", or in four numbers in that order."""
    try:
        south, north, west, east = map(float, box.split(",") if isinstance(box, str) else box)
        # An infinity or a NaN fails these comparisons too.
        if -90 <= south < north <= 90 and 0 < abs(east - west) <= 360:
            return Bounds(south, north, west, east)
    except (TypeError, ValueError):
        pass
    raise SettingsError("--box: give south,north,west,east, such as 34,37,138,141")


def cut_of(geometry: Geometry, box: Bounds | None = None) -> Cut:
    """Return the cells whose centres lie in the box, or the whole grid if there is no box."""
    latitudes, longitudes = geometry.latitudes, geometry.longitudes
    if box is None:
        return Cut(np.arange(latitudes.size), np.arange(longitudes.size), latitudes, longitudes)
    south, north, west, east = box
    _, step = grids.spacing(geometry.grid)
    if east < west:
        if longitudes.size * step < 360 - step / 2:
            raise SettingsError("the box's east must lie east of its west, since the grid is not global")
        if west > 180:
            west -= 360
        else:
            east += 360
    # Move each longitude into the turn that starts at the box's west. Adding zero turns -0.0 into 0.0.
    longitudes = np.round(west - _EDGE + (longitudes - west + _EDGE) % 360, 6) + 0.0
    (rows,) = np.nonzero((south - _EDGE <= latitudes) & (latitudes <= north + _EDGE))
    columns_in_box = np.count_nonzero(longitudes <= east + _EDGE)
    columns = np.argsort(longitudes, kind="stable")[:columns_in_box]
    if not (rows.size and columns.size):
        raise SettingsError("the box holds no point of the store's grid")
    if (np.diff(longitudes[columns]) > 1.5 * step).any():
        raise SettingsError("the box holds both ends of the store's grid, which do not meet")
    return Cut(rows, columns, latitudes[rows], longitudes[columns])
