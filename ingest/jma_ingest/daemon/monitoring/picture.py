"""Draw the status page's radar picture.

Pillow does the drawing, because matplotlib would hold the GIL for a second.
"""

import io
import math

import numpy as np

from jma_ingest.backends import Storage
from jma_ingest.errors import StoreError
from jma_ingest.extras import installed
from jma_ingest.grids import Window
from jma_ingest.operations.status.summary import Status
from jma_ingest.output.pictures import coastlines
from jma_ingest.output.pictures.rain_classes import (
    DRY_COLOUR,
    MISSING_COLOUR,
    RAIN_COLOURS,
    RATE_BOUNDS,
    classify,
    shrink,
)
from jma_ingest.query.quantities import RATE
from jma_ingest.stores.layout.gridded import GriddedLayout
from jma_ingest.stores.reading.consistent import read_consistently
from jma_ingest.stores.reading.reader import GriddedReader, open_reader_of_kind
from jma_ingest.stores.reading.values import ValueReader
from jma_ingest.zarr_io.regions import Rectangle
from jma_kernels.types import Floats

_RADAR_STORES = ("radar_1km", "radar_1km_5min", "radar_250m")
_COAST_COLOUR = "#333333"
_WIDTH = 512
_BAND_PIXELS = 48  # The frame is read and shrunk in bands of this many rows of the result.


def can_draw() -> bool:
    return installed("PIL", coastlines.PACKAGE)


def newest_radar(status: Status) -> tuple[str, int] | None:
    """Return the store and time of the newest radar frame, or None if there is none that we can draw."""
    if not can_draw():
        return None
    frames = [
        (store.store, store.newest)
        for store in status.stores
        if store.store in _RADAR_STORES and store.newest
    ]
    return max(frames, key=lambda frame: frame[1], default=None)


def radar_picture(storage: Storage, store: str, time: int) -> bytes:
    """Return a PNG of the rain rate in one frame, with coastlines."""
    reader = open_reader_of_kind(storage, store, GriddedLayout)
    if reader is None or RATE not in reader.layout.variables:
        raise StoreError(f"{store} has no rain rate")
    geometry = reader.layout.geometry
    rows, columns = geometry.window.rows, geometry.window.columns
    factor = math.ceil(columns / _WIDTH)
    height = factor * _BAND_PIXELS
    bands = [Window(top, 0, min(height, rows - top), columns) for top in range(0, rows, height)]

    def read(reader: GriddedReader) -> Floats:
        fields = (ValueReader(reader).read(RATE, 0, np.array([time]), Rectangle.of(band)) for band in bands)
        return np.concatenate([shrink(field[0, 0], factor) for field in fields])

    rates = read_consistently(reader, (time, time), read)
    north, south = geometry.latitudes[[0, -1]]
    west, east = geometry.longitudes[[0, -1]]
    return _draw(rates, north, south, west, east)


def _draw(rates: Floats, north: float, south: float, west: float, east: float) -> bytes:
    from PIL import Image, ImageColor, ImageDraw

    pixels_per_degree = _WIDTH / max(east - west, 1e-3)
    # A degree of latitude is longer than one of longitude, so stretch the picture to keep shapes true.
    stretch = 1 / np.cos(np.radians((north + south) / 2))
    image = Image.fromarray(classify(rates, RATE_BOUNDS))
    colours = (MISSING_COLOUR, DRY_COLOUR, *RAIN_COLOURS, _COAST_COLOUR)
    image.putpalette([channel for colour in colours for channel in ImageColor.getrgb(colour)])
    height = int(np.clip((north - south) * pixels_per_degree * stretch, 1, 4 * _WIDTH))
    image = image.resize((_WIDTH, height), Image.Resampling.NEAREST)
    draw = ImageDraw.Draw(image)
    for line in coastlines.within(north, south, west, east):
        pixels = (line - (west, north)) * (pixels_per_degree, -pixels_per_degree * stretch)
        draw.line(pixels.ravel().tolist(), fill=colours.index(_COAST_COLOUR))
    file = io.BytesIO()
    image.save(file, "PNG")
    return file.getvalue()
