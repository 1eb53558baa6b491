"""Places, by coordinates or by mesh code."""

import math
import re
import unicodedata
from typing import NamedTuple

from jma_config.values import SettingsError
from jma_ingest import grids
from jma_ingest.zarr_io.geometry import Geometry

_MESH = re.compile(r"(\d\d)(\d\d)(?:([0-7])([0-7])(?:(\d)(\d)([1-4]{0,3}))?)?")
# In cells. A place on the line between two belongs to the north-eastern, as with mesh codes.
_ON_THE_LINE = 5e-4


class Place(NamedTuple):
    name: str
    latitude: float
    longitude: float

    def cell(self, geometry: Geometry) -> tuple[int, int]:
        latitudes, longitudes = geometry.latitudes, geometry.longitudes
        down, across = (step or 1e-6 for step in grids.spacing(geometry.grid))
        if abs(self.latitude) <= 90 and abs(self.longitude) <= 360:
            row = math.floor((latitudes[0] - self.latitude) / down + 0.5 - _ON_THE_LINE)
            column = math.floor(
                (self.longitude - longitudes[0] + across * (0.5 + _ON_THE_LINE)) % 360 / across
            )
            if 0 <= row < latitudes.size and column < longitudes.size:
                return row, column
        raise SettingsError(
            f"{self.name or 'the place'} at {self.latitude:g} N {self.longitude:g} E is off the grid, "
            f"{latitudes[-1]:g} to {latitudes[0]:g} N and {longitudes[0]:g} to {longitudes[-1]:g} E"
        )


def mesh_centre(code: str) -> tuple[float, float]:
    return mesh_cell(code)[:2]


def mesh_cell(code: str) -> tuple[float, float, float]:
    """The centre and width of a cell of Japan's regional mesh, from 80 km (4 digits) down to 125 m (11)."""
    match = _MESH.fullmatch(re.sub(r"[-\s,]|\.0+$", "", unicodedata.normalize("NFKC", code)))
    if not match:
        raise SettingsError(f"{code!r} is not a mesh code such as 53394611")
    south, west, size = float(match[1]), float(match[2]), 1.0  # in units of 40' by 1 degree
    divisions = [(8, match[3], match[4]), (10, match[5], match[6])]
    divisions += [(2, *divmod(int(quarter) - 1, 2)) for quarter in match[7] or ""]
    for parts, row, column in divisions:
        if row is not None:
            size /= parts
            south, west = south + int(row) * size, west + int(column) * size
    return (south + size / 2) / 1.5, west + size / 2 + 100, size
