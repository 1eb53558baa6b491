"""An `Array` describes one Zarr array. Its metadata and the names of its files follow from that."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

Attributes = dict[str, str | int | float | list[int]]

NOT_A_TIME = int(np.iinfo(np.int64).min)
"""A missing time or duration is stored as this number, which NumPy and xarray read as NaT."""


@dataclass(frozen=True)
class Array:
    name: str
    role: Literal["coordinate", "table", "shards"]
    """A coordinate follows from the layout. A table is small, and edited in place. Shards hold the fields."""
    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: str
    fill: Any
    attributes: Attributes = field(default_factory=dict)
    is_data: bool = False
    """If this is set, xarray shows the array as a data variable, and not as a coordinate."""
    hidden: bool = False
    """A hidden array is bookkeeping that has no Zarr metadata. Its name is the prefix of its files."""
    checksummed: bool = False
    shards: tuple[int, ...] = ()
    """If the array has shards, each of them has this shape."""
    codec: Literal["zstd", "blosc"] = "zstd"

    def chunk_key(self, chunk: Sequence[int]) -> str:
        """Return the path of a chunk's file within the store's folder."""
        prefix = self.name if self.hidden else f"{self.name}/c"
        return ".".join([prefix, *map(str, chunk)])
