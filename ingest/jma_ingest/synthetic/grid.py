"""A grid is regular in latitude and longitude, and GRIB may scan its points in several orders."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jma_ingest.synthetic.octets import Floats

# A scanning mode is made up of these flags.
WESTWARD, NORTHWARD, BY_COLUMN, ALTERNATING = 0x80, 0x40, 0x20, 0x10

Values = Floats | Callable[[], Floats]
"""Values run from north to south and from west to east, with NaN where they are missing.

A function is called only when its field is written.
"""


@dataclass(frozen=True)
class Grid:
    """A grid's bounds are its outermost points, in degrees, whatever its scanning mode."""

    rows: int
    columns: int
    north: float
    south: float
    west: float
    east: float
    earth: int = 6
    """In code table 3.2, 6 is a sphere and 4 is GRS80."""
    scanning: int = 0

    @classmethod
    def of_cells(
        cls, rows: int, columns: int, north: float, south: float, west: float, east: float
    ) -> "Grid":
        """Return the grid of the centres of cells that fill these edges on GRS80, as radar meshes do."""
        dy, dx = (north - south) / rows / 2, (east - west) / columns / 2
        return cls(rows, columns, north - dy, south + dy, west + dx, east - dx, earth=4)

    @property
    def latitude(self) -> Floats:
        return np.linspace(self.north, self.south, self.rows)

    @property
    def longitude(self) -> Floats:
        return np.linspace(self.west, self.west + self._width, self.columns)

    @property
    def steps(self) -> tuple[float, float]:
        """Return the degrees between columns, and then those between rows."""
        return self._width / max(self.columns - 1, 1), (self.north - self.south) / max(self.rows - 1, 1)

    @property
    def corners(self) -> tuple[float, float, float, float]:
        """Return the latitude and longitude of the first point scanned, and then of the opposite corner."""
        lat1, lat2 = (self.south, self.north) if self.scanning & NORTHWARD else (self.north, self.south)
        lon1, lon2 = (self.east, self.west) if self.scanning & WESTWARD else (self.west, self.east)
        return lat1, lon1, lat2, lon2

    @property
    def _width(self) -> float:
        return self.east - self.west + (360 if self.east < self.west else 0)

    def scan(self, values: Values) -> Floats:
        """Return the values as a flat array, in the order in which the file holds them."""
        array = np.asarray(values() if callable(values) else values)
        if array.shape != (self.rows, self.columns):
            raise ValueError(f"values of shape {array.shape} on a grid of {self.rows} x {self.columns}")
        if self.scanning & WESTWARD:
            array = array[:, ::-1]
        if self.scanning & NORTHWARD:
            array = array[::-1]
        if self.scanning & BY_COLUMN:
            array = array.T
        if self.scanning & ALTERNATING:
            array = array.copy()
            array[1::2] = array[1::2, ::-1]
        return array.ravel()
