"""Find the Web Mercator tiles at a place, without the server's own arithmetic."""

import math
from typing import NamedTuple

TILE_SIZE = 256
DESKTOP = 1920, 1080


class Tile(NamedTuple):
    zoom: int
    x: int
    y: int

    def __str__(self):
        return f"{self.zoom}/{self.x}/{self.y}"

    @property
    def edges(self):
        """Return the north, south, west and east edges, in degrees."""
        count = 2**self.zoom
        north, south = (math.atan(math.sinh(math.pi * (1 - 2 * y / count))) for y in (self.y, self.y + 1))
        west, east = (360 * x / count - 180 for x in (self.x, self.x + 1))
        return math.degrees(north), math.degrees(south), west, east

    def meets(self, bounds):
        north, south, west, east = self.edges
        meets_rows = south < bounds["north"] and north > bounds["south"]
        return meets_rows and west < bounds["east"] and east > bounds["west"]


def tile_at(latitude, longitude, zoom):
    return Tile(zoom, *map(int, _position(latitude, longitude, zoom)))


def tiles_on_screen(latitude, longitude, zoom, size):
    """Return the tiles of a screen of this width and height, with the place at its centre."""
    columns, rows = (
        range(math.floor(centre - pixels / 2 / TILE_SIZE), math.ceil(centre + pixels / 2 / TILE_SIZE))
        for centre, pixels in zip(_position(latitude, longitude, zoom), size, strict=True)
    )
    return [Tile(zoom, x, y) for y in rows for x in columns]


def _position(latitude, longitude, zoom):
    """Return how many tiles a place lies from the world's western edge, and from its northern one."""
    northing = math.asinh(math.tan(math.radians(latitude)))
    return 2**zoom * (longitude + 180) / 360, 2**zoom * (1 - northing / math.pi) / 2
