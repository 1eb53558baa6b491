"""Work out what a tile should show, in the plainest way, from a field that xarray has read."""

import io

import numpy as np
from PIL import Image
from pyproj import Transformer

_HALF_WORLD = 20037508.342789244
_TO_DEGREES = Transformer.from_crs("EPSG:3857", "EPSG:4326", always_xy=True)
_TO_METRES = Transformer.from_crs("EPSG:4326", "EPSG:3857", always_xy=True)


def tile_at(zoom, latitude, longitude):
    """Return the z, x and y of the tile that holds a place."""
    east, north = _TO_METRES.transform(longitude, latitude)
    size = 2 * _HALF_WORLD / 2**zoom
    return zoom, int((east + _HALF_WORLD) // size), int((_HALF_WORLD - north) // size)


def path_of(store, tile):
    return "tiles/{}/{}/{}/{}.png".format(store, *tile)


def _degrees(tile, pixels):
    zoom, x, y = tile
    size = 2 * _HALF_WORLD / 2**zoom
    east, north = (x + pixels / 256) * size - _HALF_WORLD, _HALF_WORLD - (y + pixels / 256) * size
    return _TO_DEGREES.transform(east, north)


def _cells_of_pixels(centres_of_cells, edges, centres, highest, turn):
    """List each pixel's cells along one axis. `turn` is 360 for longitudes, which wrap."""
    half_cell = abs(centres_of_cells[-1] - centres_of_cells[0]) / (len(centres_of_cells) - 1) / 2
    found = []
    for start, centre, end in zip(edges, centres, edges[1:], strict=False):
        near = centre + (centres_of_cells - centre + turn / 2) % turn - turn / 2
        inside = np.flatnonzero((min(start, end) <= near) & (near < max(start, end)))
        nearest = np.abs(near - centre).argmin()
        # A wide pixel at the grid's edge may hold the centre of no cell of ours, and then has none.
        is_under = abs(near[nearest] - centre) <= half_cell
        found.append(inside if highest and inside.size else np.array([nearest][: int(is_under)], int))
    return found


def expected_values(field, tile, *, highest):
    """Give each pixel the highest of the cells whose centres it holds, or else the one under it."""
    (west_edges, north_edges) = _degrees(tile, np.arange(257.0))
    longitudes, latitudes = _degrees(tile, np.arange(256.0) + 0.5)
    # What lies exactly on a border belongs to the east.
    west_edges, longitudes = west_edges - 1e-10, longitudes + 1e-10
    rows = _cells_of_pixels(field.latitude.values, north_edges, latitudes, highest, 1000)
    columns = _cells_of_pixels(field.longitude.values, west_edges, longitudes, highest, 360)
    values = field.values
    by_row = np.array([np.fmax.reduce(values[some], axis=0, initial=np.nan) for some in rows])
    return np.array([np.fmax.reduce(by_row[:, some], axis=1, initial=np.nan) for some in columns]).T


def colour_of(value, legend):
    """Read a value's colour off a legend, as its documentation says."""
    if np.isnan(value):
        return legend["missing_colour"]
    for shade in legend["classes"]:
        low, high = (None if end is None else np.float32(end) for end in (shade["low"], shade["high"]))
        if value == low == high or ((low is None or low <= value) and (high is None or value < high)):
            return shade["colour"].ljust(9, "f")
    raise AssertionError(f"the legend has no colour for {value}")


def expected_colours(values, legend):
    distinct, positions = np.unique(values.astype(np.float32), return_inverse=True)
    return np.array([colour_of(value, legend) for value in distinct])[positions].reshape(values.shape)


def colours_of(answer):
    """Return the colour of each pixel of a tile, as #rrggbbaa."""
    assert answer.status_code == 200, answer.text
    assert answer.headers["content-type"] == "image/png"
    pixels = np.asarray(Image.open(io.BytesIO(answer.content)).convert("RGBA")).view(">u4")[..., 0]
    distinct, positions = np.unique(pixels, return_inverse=True)
    return np.array([f"#{colour:08x}" for colour in distinct])[positions].reshape(pixels.shape)


def check_tile(server, store, tile, field, *, highest=True, **query):
    """Compare every pixel of a tile with a field, and return the colours that the tile has."""
    legend = server.json("api/legend", store=store, **query)
    found = colours_of(server.get(path_of(store, tile), **query))
    np.testing.assert_array_equal(
        found, expected_colours(expected_values(field, tile, highest=highest), legend)
    )
    return set(found.ravel())
