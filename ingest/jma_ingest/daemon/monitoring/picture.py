"""The status page's radar picture. Drawn with Pillow: matplotlib would hold the GIL for a second."""

import io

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
from jma_ingest.stores.reading.values import Values
from jma_ingest.zarr_io.regions import Rectangle
from jma_kernels.types import Floats

_RADAR_STORES = ("radar_1km", "radar_1km_5min", "radar_250m")
_WIDTH = 512
_BAND_PIXELS = 48


def can_draw() -> bool:
    return installed("PIL", coastlines.PACKAGE)


def newest_radar(status: Status) -> tuple[str, int] | None:
    frames = [
        (store.store, store.newest)
        for store in status.stores
        if store.store in _RADAR_STORES and store.newest
    ]
    return max(frames, key=lambda frame: frame[1], default=None) if can_draw() else None


def radar_picture(storage: Storage, store: str, time: int) -> bytes:
    from PIL import Image, ImageColor, ImageDraw

    reader = open_reader_of_kind(storage, store, GriddedLayout)
    if reader is None or RATE not in reader.layout.variables:
        raise StoreError(f"{store} has no rain rate")
    geometry = reader.layout.geometry
    rows, columns = geometry.window[2:]
    factor = -(-columns // _WIDTH)
    height = factor * _BAND_PIXELS
    bands = [Window(top, 0, min(height, rows - top), columns) for top in range(0, rows, height)]

    def read(reader: GriddedReader) -> Floats:
        fields = (Values(reader).read(RATE, 0, np.array([time]), Rectangle.of(band)) for band in bands)
        return np.concatenate([shrink(field[0, 0], factor) for field in fields])

    rates = read_consistently(reader, (time, time), read)
    north, south = geometry.latitudes[[0, -1]]
    west, east = geometry.longitudes[[0, -1]]
    degree = _WIDTH / max(east - west, 1e-3)
    stretch = 1 / np.cos(np.radians((north + south) / 2))
    image = Image.fromarray(classify(rates, RATE_BOUNDS))
    colours = (MISSING_COLOUR, DRY_COLOUR, *RAIN_COLOURS, "#333333")
    image.putpalette([channel for colour in colours for channel in ImageColor.getrgb(colour)])
    image = image.resize(
        (_WIDTH, int(np.clip((north - south) * degree * stretch, 1, 4 * _WIDTH))), Image.Resampling.NEAREST
    )
    draw = ImageDraw.Draw(image)
    for line in coastlines.within(north, south, west, east):
        draw.line(
            ((line - (west, north)) * (degree, -degree * stretch)).ravel().tolist(), fill=len(colours) - 1
        )
    image.save(file := io.BytesIO(), "PNG")
    return file.getvalue()
