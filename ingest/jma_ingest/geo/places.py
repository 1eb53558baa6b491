"""A place is given by coordinates or by a mesh code, and lies in one cell of a store's grid."""

import math
import re
import unicodedata
from typing import NamedTuple

from jma_config.values import SettingsError
from jma_ingest import grids
from jma_ingest.zarr_io.geometry import Geometry

_MESH = re.compile(r"(\d\d)(\d\d)(?:([0-7])([0-7])(?:(\d)(\d)([1-4]{0,3}))?)?")
# A place on the line between two cells belongs to the north-eastern one, as with mesh codes. It counts as on
# the line if it is within this fraction of a cell.
_ON_THE_LINE = 5e-4


class OffGridError(SettingsError):
    """A place, or the whole of a shape, lies outside a store's grid."""


def extent_of(geometry: Geometry) -> str:
    """Return the words by which a message says how far a grid reaches."""
    latitudes, longitudes = geometry.latitudes, geometry.longitudes
    return f"{latitudes[-1]:g} to {latitudes[0]:g} N and {longitudes[0]:g} to {longitudes[-1]:g} E"


class Place(NamedTuple):
    name: str
    latitude: float
    longitude: float

    def cell(self, geometry: Geometry) -> tuple[int, int]:
        """Return the row and column of the place's cell, and raise OffGridError if it is off the grid."""
        latitudes, longitudes = geometry.latitudes, geometry.longitudes
        # A grid of one row or column has a spacing of 0, which cannot be divided by.
        down, across = (step or 1e-6 for step in grids.spacing(geometry.grid))
        if abs(self.latitude) <= 90 and abs(self.longitude) <= 360:
            row = math.floor((latitudes[0] - self.latitude) / down + 0.5 - _ON_THE_LINE)
            column = math.floor(
                (self.longitude - longitudes[0] + across * (0.5 + _ON_THE_LINE)) % 360 / across
            )
            if 0 <= row < latitudes.size and column < longitudes.size:
                return row, column
        raise OffGridError(
            f"{self.name or 'the place'} at {self.latitude:g} N {self.longitude:g} E is off the grid, "
            f"{extent_of(geometry)}"
        )


def place_at(latitude: float | None, longitude: float | None, mesh: str | None) -> Place | None:
    """Return the place that has these coordinates or this mesh code, or None if neither is given."""
    if latitude is None and longitude is None:
        return None if mesh is None else Place("", *mesh_centre(mesh))
    if latitude is None or longitude is None or mesh is not None:
        raise SettingsError("give both --lat and --lon, or else --mesh")
    return Place("", latitude, longitude)


class MeshCell(NamedTuple):
    """A cell of Japan's regional mesh has this centre and this width from west to east, all in degrees."""

    latitude: float
    longitude: float
    width: float


def mesh_centre(code: str) -> tuple[float, float]:
    """Return the latitude and longitude of the centre of the cell that a mesh code names."""
    cell = mesh_cell(code)
    return cell.latitude, cell.longitude


def mesh_cell(code: str) -> MeshCell:
    """Return the cell that a mesh code names, from one of 80 km (4 digits) down to one of 125 m (11 digits).

    In 5339-46-11, 53 and 39 are the row and column of a cell of 40 minutes by 1 degree, counted from the
    equator and from 100 E. The next pair picks one of its 8 by 8 parts, and the next one of that part's 10 by
    10. Each further digit picks a quarter, from 1 in the south-west to 4 in the north-east.
    """
    match = _MESH.fullmatch(re.sub(r"[-\s,]|\.0+$", "", unicodedata.normalize("NFKC", code)))
    if not match:
        raise SettingsError(f"{code!r} is not a mesh code such as 53394611")
    # `south`, `west` and `size` are in units of the largest cell.
    south, west = float(match[1]), float(match[2])
    size = 1.0
    divisions = [(8, match[3], match[4]), (10, match[5], match[6])]
    quarters = match[7] or ""
    divisions += [(2, *divmod(int(quarter) - 1, 2)) for quarter in quarters]
    for parts, row, column in divisions:
        if row is not None:
            size /= parts
            south += int(row) * size
            west += int(column) * size
    return MeshCell(latitude=(south + size / 2) / 1.5, longitude=west + size / 2 + 100, width=size)
