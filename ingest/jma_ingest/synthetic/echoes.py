"""Make up rain as Japan's radars see it.

Rain systems travel up the archipelago along a fixed track. Each is an ellipse that is filled with a fractal
texture, and it is seen only within range of a radar site.
"""

from datetime import datetime
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from jma_ingest.synthetic.delivery import random
from jma_ingest.synthetic.grid import Grid
from jma_ingest.synthetic.octets import Floats

# Each radar site has its approximate latitude and longitude. The order is that of the status word, from
# Sapporo to Ishigakijima.
SITES = [
    *[(43.1, 141.0), (43.0, 144.5), (41.9, 140.8), (38.3, 140.9), (39.7, 140.1), (37.7, 138.8)],
    *[(35.9, 140.0), (36.1, 138.2), (34.7, 138.1), (36.2, 136.1), (35.2, 137.0), (34.6, 135.7)],
    *[(35.5, 133.1), (34.3, 132.6), (33.3, 134.2), (33.4, 130.4), (30.6, 131.0), (28.4, 129.6)],
    *[(26.2, 127.8), (24.4, 124.2)],
]
_RANGE = 320 / 111  # A radar sees 320 km, which is this many degrees of latitude.
# At each of these fractions of its crossing, a system is at this latitude and longitude.
_TRACK_PROGRESS = [0, 0.3, 0.45, 0.75, 1]
_TRACK_NORTH = [22, 29, 33.5, 37, 46]
_TRACK_EAST = [122, 129, 131, 140, 145]
_SYSTEMS = 9
_CROSSING_HOURS = 60
_TEXTURE_SIZE = 512


class _System(NamedTuple):
    """A rain system has this centre and this radius from north to south, all in degrees."""

    north: float
    east: float
    radius: float


def rain_rate(grid: Grid, time: datetime, seed: object = 0) -> Floats:
    """Return the rain in mm/h, with NaN out of range. The seed changes the detail, but moves no system."""
    rate = coverage(grid).copy()
    latitude, longitude = grid.latitude, grid.longitude
    hours = time.timestamp() / 3600
    offsets = random("echoes", seed).integers(_TEXTURE_SIZE, size=(_SYSTEMS + 1, 2))
    for (north, east, radius), (row, column) in zip(_systems(hours), offsets, strict=True):
        rows, columns = _near(latitude, north, radius), _near(longitude, east, 1.4 * radius)
        window = rate[rows, columns]
        if not window.size:
            continue
        y, x = latitude[rows] - north, longitude[columns] - east
        envelope = 1 - _squared_distance(y / radius, x / (1.4 * radius))
        # Two layers slide over each other, so that cells grow and decay as they travel.
        cells = _texture(y * 120 + row, x * 80 + column - hours * 14)
        cells += _texture(y * 480 + column + hours * 9, x * 320 + row) * 0.04
        strength = np.maximum(envelope * 3 - 1.1 + cells * envelope.clip(0, 0.7), 0)
        np.maximum(window, strength * np.exp(strength * 0.7), out=window)
    return rate


@lru_cache(2)
def coverage(grid: Grid) -> Floats:
    """Return a field that is 0 within range of a site, and NaN elsewhere."""
    seen = np.full((grid.rows, grid.columns), np.nan, np.float32)
    latitude, longitude = grid.latitude, grid.longitude
    for north, east in SITES:
        width = _RANGE / np.cos(np.radians(north))
        rows, columns = _near(latitude, north, _RANGE), _near(longitude, east, width)
        distance = _squared_distance((latitude[rows] - north) / _RANGE, (longitude[columns] - east) / width)
        seen[rows, columns][distance < 1] = 0
    return seen


@lru_cache(1)
def _systems(hours: float) -> list[_System]:
    """Return the systems at a time. One stays over Tokyo, so that there is always a place with rain."""
    systems = [_System(35.7, 139.75, 0.7)]
    for index in range(_SYSTEMS):
        progress = (hours / _CROSSING_HOURS + index / _SYSTEMS) % 1
        north = float(np.interp(progress, _TRACK_PROGRESS, _TRACK_NORTH))
        east = float(np.interp(progress, _TRACK_PROGRESS, _TRACK_EAST))
        aside = 1.3 * np.sin(2.4 * index)
        radius = 0.71 + 0.22 * np.cos(1.7 * index)
        fade = min(1, 10 * progress + 0.01, 10 * (1 - progress))
        systems.append(_System(north + aside, east - aside, radius * fade))
    return systems


def _near(axis: Floats, centre: float, reach: float) -> slice:
    """Return the stretch of an axis that lies within `reach` of `centre`."""
    inside = np.flatnonzero(abs(axis - centre) < reach)
    return slice(inside[0], inside[-1] + 1) if inside.size else slice(0)


def _squared_distance(y: Floats, x: Floats) -> Floats:
    return np.asarray(y.astype(np.float32)[:, None] ** 2 + x.astype(np.float32) ** 2)


def _texture(rows: Floats, columns: Floats) -> Floats:
    """Return the fractal at these rows and columns, repeating it without end."""
    y, x = (np.floor(index).astype(int) % _TEXTURE_SIZE for index in (rows, columns))
    return np.asarray(_fractal()[y][:, x])


@cache
def _fractal() -> Floats:
    """Return periodic noise that has a variance of one and detail at every scale."""
    noise = random("fractal").standard_normal((_TEXTURE_SIZE, _TEXTURE_SIZE))
    frequency = np.hypot(np.fft.fftfreq(_TEXTURE_SIZE)[:, None], np.fft.rfftfreq(_TEXTURE_SIZE))
    fractal = np.fft.irfft2(np.fft.rfft2(noise) * (frequency + 0.015) ** -2.6)
    return np.asarray((fractal - fractal.mean()) / fractal.std(), np.float32)
