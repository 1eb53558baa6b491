"""The part of a store's grid that lies in a box."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jma_config.values import SettingsError
from jma_ingest import grids
from jma_ingest.zarr_io.geometry import Geometry
from jma_ingest.zarr_io.regions import Indices, Rectangle

_EDGE = 1e-6


class Bounds(NamedTuple):
    south: float
    north: float
    west: float
    east: float


class Cut(NamedTuple):
    rows: Indices
    columns: Indices
    latitudes: NDArray[np.float64]
    longitudes: NDArray[np.float64]
    """Rising, and signed as the box's were."""

    def bands(self, height: int) -> Iterator[tuple[slice, Rectangle]]:
        """(which of the cut's rows, their cells)"""
        for top in range(0, self.rows.size, height):
            rows = slice(top, min(top + height, self.rows.size))
            yield rows, Rectangle(self.rows[rows], self.columns)


def cut_of(geometry: Geometry, box: Bounds | None = None) -> Cut:
    """The cells whose centres lie in the box."""
    latitudes, longitudes = geometry.latitudes, geometry.longitudes
    if box is None:
        return Cut(np.arange(latitudes.size), np.arange(longitudes.size), latitudes, longitudes)
    south, north, west, east = box
    step = grids.spacing(geometry.grid)[1]
    if east < west:
        if longitudes.size * step < 360 - step / 2:
            raise SettingsError("the box's east must lie east of its west, since the grid is not global")
        west, east = (west - 360, east) if west > 180 else (west, east + 360)
    longitudes = np.round(west - _EDGE + (longitudes - west + _EDGE) % 360, 6) + 0.0
    (rows,) = np.nonzero((south - _EDGE <= latitudes) & (latitudes <= north + _EDGE))
    columns = np.argsort(longitudes, kind="stable")[: (longitudes <= east + _EDGE).sum()]
    if not (rows.size and columns.size):
        raise SettingsError("the box holds no point of the store's grid")
    if (np.diff(longitudes[columns]) > 1.5 * step).any():
        raise SettingsError("the box holds both ends of the store's grid, which do not meet")
    return Cut(rows, columns, latitudes[rows], longitudes[columns])
