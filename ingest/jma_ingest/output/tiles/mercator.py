"""Find the cells of a store's grid that lie under each pixel of a Web Mercator tile.

Both are aligned with the meridians and the parallels, so rows and columns are worked out separately.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jma_ingest import grids
from jma_ingest.zarr_io.geometry import Geometry
from jma_ingest.zarr_io.regions import Indices, Rectangle

SIZE = 256
"""A tile has this many pixels on each side."""
DEEPEST_ZOOM = 22
_HAIR = 1e-7
"""What lies exactly on a border goes to the east or the south. Rounding could leave it out of both sides."""


class Tile(NamedTuple):
    """At each zoom the world has 2**zoom tiles on a side, which count from the north-west."""

    zoom: int
    x: int
    y: int

    @property
    def exists(self) -> bool:
        return 0 <= self.zoom <= DEEPEST_ZOOM and 0 <= self.x < 2**self.zoom and 0 <= self.y < 2**self.zoom

    def longitudes(self, pixels: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the longitudes that lie these many pixels from the tile's left edge."""
        return np.asarray(360 * (self.x + pixels / SIZE) / 2**self.zoom - 180)

    def latitudes(self, pixels: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the latitudes that lie these many pixels from the tile's top edge."""
        northing = math.pi * (1 - 2 * (self.y + pixels / SIZE) / 2**self.zoom)
        return np.asarray(np.degrees(np.arctan(np.sinh(northing))))


class Lines(NamedTuple):
    """These are the grid's rows that lie under a tile's rows of pixels, or else the same for the columns."""

    pixels: Indices
    """These rows of pixels lie on the grid."""
    cells: Indices
    """These rows of the grid are needed."""
    positions: Indices
    """Each of `pixels` has a row here, with positions in `cells`. A short row repeats its last position."""


class Footprint(NamedTuple):
    """A footprint has the cells that a tile shows."""

    down: Lines
    across: Lines

    @property
    def is_empty(self) -> bool:
        return not (self.down.pixels.size and self.across.pixels.size)

    @property
    def region(self) -> Rectangle:
        return Rectangle(self.down.cells, self.across.cells)


@lru_cache(maxsize=256)  # A loop asks for the same tiles at every time.
def footprint_of(tile: Tile, geometry: Geometry, *, every_cell: bool) -> Footprint:
    """Return the cell under the centre of each pixel.

    With `every_cell`, a pixel that holds the centres of several cells has all of those instead.
    """
    height, width = grids.cell_size(geometry.grid)
    window = geometry.window
    edges, centres = np.arange(SIZE + 1, dtype=np.float64), np.arange(0.5, SIZE, dtype=np.float64)

    north = geometry.grid.north - (window.top - 0.5) * height
    row_edges, row_centres = ((north - tile.latitudes(pixels)) / height for pixels in (edges, centres))
    rows = _spans(row_edges[:-1], row_centres, row_edges[1:], every_cell)

    # Longitudes are measured from the grid's middle, so that they jump on the far side of the earth.
    middle = geometry.grid.west + (window.left + (window.columns - 1) / 2) * width
    column_centres = ((tile.longitudes(centres) - middle + 180) % 360 - 180) / width + window.columns / 2
    half_pixel = 180 / (SIZE * 2**tile.zoom) / width
    columns = _spans(column_centres - half_pixel, column_centres, column_centres + half_pixel, every_cell)

    is_global = window.columns * width > 360 - width / 2
    return Footprint(
        _lines(*rows, window.rows, wraps=False), _lines(*columns, window.columns, wraps=is_global)
    )


def _spans(
    starts: NDArray[np.float64], centres: NDArray[np.float64], ends: NDArray[np.float64], every_cell: bool
) -> tuple[Indices, Indices]:
    """Return the first and the last cell of each pixel. In the arguments, cell n reaches from n to n + 1."""
    under_centre = np.floor(centres + _HAIR).astype(np.intp)
    if not every_cell:
        return under_centre, under_centre
    firsts, stops = (np.ceil(edges - 0.5 - _HAIR).astype(np.intp) for edges in (starts, ends))
    holds_centres = firsts < stops
    return np.where(holds_centres, firsts, under_centre), np.where(holds_centres, stops - 1, under_centre)


def _lines(firsts: Indices, lasts: Indices, count: int, *, wraps: bool) -> Lines:
    """List the cells from each pixel's first to its last, along an axis that has `count` of them."""
    if not wraps:
        firsts, lasts = np.maximum(firsts, 0), np.minimum(lasts, count - 1)
    (pixels,) = np.nonzero(firsts <= lasts)
    offsets = np.arange((lasts - firsts).max(initial=0) + 1)
    by_pixel = np.minimum(firsts[pixels, None] + offsets, lasts[pixels, None]) % count
    cells = np.flatnonzero(np.bincount(by_pixel.ravel()))
    return Lines(pixels, cells, cells.searchsorted(by_pixel))
