"""Work out how much of a shape lies in each cell of a store's grid.

The shape is moved onto a plane on which every cell is a unit square, and exactextract gives the share of each
square that it covers. Each share is then weighted by its cell's area on the ellipsoid. A shape's longitudes
may differ from the grid's by whole turns of the earth, so one copy is tried for each turn that the shape
reaches.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import shapely
from exactextract import exact_extract
from exactextract.feature import Feature, FeatureSource
from exactextract.raster import NumPyRasterSource
from numpy.typing import NDArray
from shapely.affinity import translate

from jma_config.values import SettingsError
from jma_ingest import grids
from jma_ingest.geo.places import OffGridError, extent_of
from jma_ingest.geo.shapes import Shape, mended
from jma_ingest.zarr_io.geometry import Geometry
from jma_ingest.zarr_io.regions import Indices

_GRS80_ECCENTRICITY = 0.0818191910428
# A point within this many degrees (about 20 cm) of a cell's edge is moved onto it. Otherwise an outline that
# is drawn along the mesh, to six decimals, would touch the next cells.
_ON_THE_LINE = 2e-6
# A share below this fraction of the largest one is dropped. exactextract gives such a share to a cell when an
# edge merely runs through its corner.
_NEGLIGIBLE_SHARE = 1e-9


class Coverage(NamedTuple):
    """A coverage lists the cells that a shape covers, and the shape's area in each of them."""

    cells: Indices
    """Cells are numbered row by row. One comes twice if the shape reaches it both ways round the earth."""
    areas: NDArray[np.float64]
    outside: float
    """The shape has this much area off the grid. The unit is arbitrary, but the same as that of `areas`."""


class Mesh:
    """A mesh shows a grid as a plane of unit squares, with the origin at the south-western corner."""

    def __init__(self, geometry: Geometry) -> None:
        grid, window = geometry.grid, geometry.window
        down, across = grids.cell_size(grid)
        self._rows, self._columns = window.rows, window.columns
        self._step = np.array([across, down])
        west = grid.west + (window.left - 0.5) * across
        south = grid.north - (window.top + window.rows - 0.5) * down
        self._corner = np.array([west, south])
        self._cells_per_turn = round(360 / across, 3)
        self._extent = extent_of(geometry)
        # A global grid may repeat its first column, which must not count twice.
        self._width = min(self._columns, math.ceil(self._cells_per_turn))
        # exactextract asks for a raster, but only its shape matters here.
        self._raster = NumPyRasterSource(np.broadcast_to(np.float32(0), (self._rows, self._width)))
        # Only half of a cell on a pole exists.
        poles = (np.array([-90, 90]) - self._corner[1]) / down
        edges = np.clip(np.arange(self._rows + 1), *poles)
        self._cell_areas = (np.diff(self._area_below(edges)) / np.diff(edges))[::-1]

    def may_reach(self, shape: Shape) -> bool:
        """Say whether the rectangle around a shape meets the grid. If not, the shape covers no cell."""
        (west, south), (east, north) = self._to_plane(np.reshape(shape.outline.bounds, (2, 2)))
        shift = math.floor(west / self._cells_per_turn) * self._cells_per_turn
        meets_columns = west - shift < self._width or east - shift > self._cells_per_turn
        return bool(meets_columns and south < self._rows and north > 0)

    def coverage(self, shape: Shape) -> Coverage:
        """Return the cells that a shape covers, and raise OffGridError if there are none."""
        outline = mended(shapely.transform(shape.outline, self._to_plane))
        if outline.is_empty:
            raise SettingsError(f"{shape.name} has no area to speak of")
        west, _, east, _ = outline.bounds
        turns = range(math.floor(west / self._cells_per_turn), math.ceil(east / self._cells_per_turn))
        shifts = [turn * self._cells_per_turn for turn in turns]
        copies = [translate(outline, -shift) if shift else outline for shift in shifts]
        cells, shares = self._shares(copies)
        if not cells.size:
            centre = shape.outline.centroid
            raise OffGridError(
                f"{shape.name} at {centre.y:g} N {centre.x:g} E is off the grid, {self._extent}"
            )
        rows, columns = np.divmod(cells, self._width)
        areas = shares * self._cell_areas[rows]
        return Coverage(rows * self._columns + columns, areas, self._area_outside(outline, shifts))

    def _shares(self, outlines: list[Any]) -> tuple[Indices, NDArray[np.float64]]:
        """Return the cells that the outlines reach, and the share of each cell that they cover."""
        found = [
            feature["properties"]
            for feature in exact_extract(self._raster, _Outlines(outlines), ["cell_id", "coverage"])
        ]
        cells = np.concatenate([part["cell_id"] for part in found]).astype(np.intp)
        shares = np.concatenate([part["coverage"] for part in found])
        is_covered = shares > _NEGLIGIBLE_SHARE * shares.max(initial=0)
        return cells[is_covered], shares[is_covered]

    def _to_plane(self, degrees: NDArray[np.float64]) -> NDArray[np.float64]:
        """Convert longitudes and latitudes to the plane, moving points near a cell's edge onto it."""
        points: NDArray[np.float64] = (degrees - self._corner) / self._step
        lines = np.rint(points)
        return np.where(np.abs(points - lines) * self._step < _ON_THE_LINE, lines, points)

    def _area_outside(self, outline: Any, shifts: list[float]) -> float:
        """Return the area of the part of an outline that meets the grid at none of the shifts."""
        west, south, east, north = outline.bounds
        if min(west, south) >= 0 and east <= self._width and north <= self._rows:
            return 0.0
        for shift in shifts:
            outline = outline.difference(shapely.box(shift, 0, shift + self._width, self._rows))
        equal_area = shapely.transform(
            shapely.segmentize(outline, 1), lambda points: np.c_[points[:, 0], self._area_below(points[:, 1])]
        )
        return float(equal_area.area)

    def _area_below(self, y: NDArray[Any]) -> NDArray[np.float64]:
        """Return the area on the ellipsoid of one column of cells, from the equator to each `y`."""
        sine = _GRS80_ECCENTRICITY * np.sin(np.radians(self._corner[1] + y * self._step[1]))
        return np.asarray(sine / (1 - sine**2) + np.arctanh(sine))


class _Outline(Feature):  # type: ignore[misc]
    """exactextract takes an outline through this adapter. Its own would use JSON or need GeoPandas."""

    def __init__(self, outline: Any) -> None:
        super().__init__()
        self._outline = outline

    def geometry(self) -> bytes:
        return bytes(self._outline.wkb)

    def fields(self) -> list[str]:
        return []


class _Outlines(FeatureSource):  # type: ignore[misc]
    def __init__(self, outlines: list[Any]) -> None:
        super().__init__()
        self._features = list(map(_Outline, outlines))

    def count(self) -> int:
        return len(self._features)

    def __iter__(self) -> Any:
        return iter(self._features)

    def srs_wkt(self) -> None:
        return None
