"""Compute the axes of regular latitude-longitude grids, and find how one grid lies in another."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jma_config.catalog import Box, GridSpec
from jma_config.values import SettingsError

# Two grids line up if their centres are within this share of a cell. Stepping by JMA's rounded increment
# drifts by 0.13 of a cell, whereas a shift of half a cell makes a different grid.
_TOLERANCE = 0.25
_MICRODEGREE = 1e-6


class Earth(NamedTuple):
    semi_major_axis: float
    semi_minor_axis: float


class Window(NamedTuple):
    """A window is a rectangle of a grid's cells, counted from the north-west corner."""

    top: int
    left: int
    rows: int
    columns: int

    def overlap(self, other: "Window") -> "Window | None":
        """Return the cells that both windows cover, or None if there are none."""
        top, left = max(self.top, other.top), max(self.left, other.left)
        rows = min(self.top + self.rows, other.top + other.rows) - top
        columns = min(self.left + self.columns, other.left + other.columns) - left
        return Window(top, left, rows, columns) if rows > 0 and columns > 0 else None

    def within(self, outer: "Window") -> tuple[slice, slice]:
        """Return the slices that pick this window out of an array that covers `outer`."""
        top, left = self.top - outer.top, self.left - outer.left
        return slice(top, top + self.rows), slice(left, left + self.columns)


def whole(grid: GridSpec) -> Window:
    """Return the window that covers all of a grid."""
    return Window(0, 0, grid.rows, grid.columns)


def latitudes(grid: GridSpec) -> NDArray[np.float64]:
    return _to_microdegrees(np.linspace(grid.north, grid.south, grid.rows))


def longitudes(grid: GridSpec) -> NDArray[np.float64]:
    return _to_microdegrees(np.linspace(grid.west, grid.east, grid.columns))


def _to_microdegrees(degrees: NDArray[np.float64]) -> NDArray[np.float64]:
    """Round to GRIB's own precision.

    Otherwise a slice from 43.05 would leave out a row at 43.050000000000004.
    """
    return np.round(degrees, 6) + 0.0  # Adding zero turns -0.0 into 0.0.


def spacing(grid: GridSpec) -> tuple[float, float]:
    """Return the degrees between rows and between columns, with 0 for an axis that has only one."""
    height, width = grid.north - grid.south, grid.east - grid.west
    return height / max(grid.rows - 1, 1), width / max(grid.columns - 1, 1)


def cell_size(grid: GridSpec) -> tuple[float, float]:
    """Return a cell's height and width in degrees, and raise if the grid is too small to tell."""
    steps = spacing(grid)
    if not all(steps):
        raise SettingsError("the store's grid has a single row or column, so its cells have no area")
    return steps


def describe(grid: GridSpec) -> str:
    area = f"{grid.north:g} to {grid.south:g} N, {grid.west:g} to {grid.east:g} E"
    return f"{grid.columns} x {grid.rows} over {area}"


def place(part: GridSpec, grid: GridSpec, *, coarser: bool = False) -> Window | None:
    """Return the cells of `grid` that `part` covers, or None if it does not line up or does not fit.

    With `coarser`, a cell of `part` may cover a whole number of the grid's cells.
    """
    down, across = spacing(grid)
    # Longitudes wrap round, but a part that starts a hair west of the grid must not end up 360 degrees east.
    west = (part.west - grid.west + across) % 360 - across
    rows = _place_axis(grid.north - part.north, grid.north - part.south, part.rows, down, grid.rows, coarser)
    columns = _place_axis(west, west + part.east - part.west, part.columns, across, grid.columns, coarser)
    if rows is None or columns is None:
        return None
    return Window(top=rows.start, left=columns.start, rows=len(rows), columns=len(columns))


def _place_axis(first: float, last: float, count: int, step: float, size: int, coarser: bool) -> range | None:
    """Return the cells that a part covers along one axis of a grid, or None if it cannot be placed.

    The part has `count` cells, whose centres lie from `first` to `last` degrees past the grid's first centre.
    The grid has `size` cells, which are `step` degrees apart.
    """
    if step == 0:  # The axis has a single cell.
        step = _MICRODEGREE
    first_cell, last_cell = first / step, last / step
    scale = 1  # Each of the part's cells covers this many of the grid's.
    if coarser and count > 1:
        scale = max(round((last_cell - first_cell) / (count - 1)), 1)
    start = round(first_cell - (scale - 1) / 2)
    first_centre = start + (scale - 1) / 2
    drift = max(abs(first_cell - first_centre), abs(last_cell - first_centre - (count - 1) * scale))
    stop = start + count * scale
    if drift <= _TOLERANCE and start >= 0 and stop <= size:
        return range(start, stop)
    return None


def crop(grid: GridSpec, box: Box | None) -> Window | None:
    """Return the cells whose centres lie in the box, or None if none does. Without a box, return all."""
    if box is None:
        return whole(grid)
    latitude, longitude = latitudes(grid), longitudes(grid)
    (rows,) = np.nonzero((latitude <= box.north + _MICRODEGREE) & (latitude >= box.south - _MICRODEGREE))
    (columns,) = np.nonzero((longitude >= box.west - _MICRODEGREE) & (longitude <= box.east + _MICRODEGREE))
    if rows.size == 0 or columns.size == 0:
        return None
    return Window(int(rows[0]), int(columns[0]), rows.size, columns.size)
