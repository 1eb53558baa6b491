"""A store's geometry gives its grid, members and levels, and how they are cut into shards and tiles."""

import math
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from jma_config.catalog import GridSpec
from jma_config.values import Model
from jma_ingest import grids
from jma_ingest.grids import Window


class Geometry(Model):
    """A geometry is fixed when its store is created, and is all that is needed to encode the shards."""

    grid: GridSpec
    """The grid is the product's whole one, of which the store keeps `window`."""
    window: Window
    all_members: tuple[int, ...]
    """The product has all of these ensemble members, of which the store keeps `members`."""
    members: tuple[int, ...]
    levels: tuple[float, ...]
    shard_per_level: bool
    """If this is set, each level has a shard of its own. Otherwise one shard holds each level as a layer."""
    tile: tuple[int, int]
    """A chunk has this many rows and columns of the grid, and holds every ensemble member."""
    codec: Literal["zstd", "blosc"]
    version: int = 1
    """The shards are written in this format version."""

    @property
    def depth(self) -> int:
        """Return the number of members in a chunk. A model without members counts as having one."""
        return len(self.members) or 1

    @property
    def tiles(self) -> tuple[int, int]:
        """Return the number of tiles down and across the grid."""
        return math.ceil(self.window.rows / self.tile[0]), math.ceil(self.window.columns / self.tile[1])

    @property
    def latitudes(self) -> NDArray[np.float64]:
        return grids.latitudes(self.grid)[self.window.top :][: self.window.rows]

    @property
    def longitudes(self) -> NDArray[np.float64]:
        return grids.longitudes(self.grid)[self.window.left :][: self.window.columns]

    def layers(self, on_levels: bool) -> int:
        """Return the number of levels in one shard of a variable."""
        return len(self.levels) if on_levels and not self.shard_per_level else 1

    def shards_per_time(self, on_levels: bool) -> int:
        """Return the number of shards that a variable has at one time."""
        return len(self.levels) if on_levels and self.shard_per_level else 1

    def shard_and_layer(self, level: int) -> tuple[int, int]:
        """Return which of a time's shards holds the level with this index, and in which of its layers."""
        return (level, 0) if self.shard_per_level else (0, level)
