"""Give the coastlines of a web map: fine around Japan, and coarse in the rest of the world."""

import json
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from jma_ingest.output.pictures.coastlines import within

Line = NDArray[np.float32]

_NORTH, _SOUTH, _WEST, _EAST = 52, 18, 116, 156
"""The coastlines are fine in this box, which holds every grid of Japan."""
_EDGES_IN_A_PIECE = 100


def coastlines_as_geojson() -> bytes:
    """Return a MultiLineString of short pieces, so that a page can pass over those that are out of sight."""
    fine = (part for line in within(_NORTH, _SOUTH, _WEST, _EAST) for part in _parts(line, in_box=True))
    coarse = (part for line in within(85, -85, -180, 180) for part in _parts(line, in_box=False))
    coordinates = [part.astype(np.float64).round(3).tolist() for part in (*fine, *coarse)]
    return json.dumps({"type": "MultiLineString", "coordinates": coordinates}, separators=(",", ":")).encode()


def _parts(line: Line, *, in_box: bool) -> Iterator[Line]:
    """Yield the stretches of a line inside the box, or else outside it, with the edges that cross it."""
    longitudes, latitudes = line.T
    is_inside = (longitudes >= _WEST) & (longitudes <= _EAST) & (latitudes >= _SOUTH) & (latitudes <= _NORTH)
    has_edge = (is_inside[:-1] == in_box) | (is_inside[1:] == in_box)
    changes = np.flatnonzero(np.diff(has_edge, prepend=False, append=False))
    for first, stop in changes.reshape(-1, 2):
        for start in range(first, stop, _EDGES_IN_A_PIECE):
            yield line[start : min(start + _EDGES_IN_A_PIECE, stop) + 1]
