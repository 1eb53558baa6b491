"""A series is laid out for quick reads of long spans of time.

It has the same arrays as its source, which is a store of observations or a `_latest` view. Only the chunks
differ. Its time axis is cut into blocks of about a week, and each shard holds one level of one part of the
grid over a whole block.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from jma_config.values import Model
from jma_ingest.backends import Storage
from jma_ingest.stores.latest.layout import LatestLayout
from jma_ingest.stores.layout.arrays import MANIFEST, ArrayBuilder, checksum_table
from jma_ingest.stores.layout.axis import TimeAxis
from jma_ingest.stores.layout.base import Labels, Slot, Variable
from jma_ingest.stores.layout.gridded import FramesLayout, GriddedLayout
from jma_ingest.stores.observations.layout import ObservationsLayout
from jma_ingest.zarr_io.array import Array
from jma_ingest.zarr_io.shard import ShardFormat

BLOCKS = "present/blocks"
"""This hidden table has a row for each block, with the three columns that follow."""
TICKET = 0
"""While a block is being built, this column has the number of the builder's ticket."""
DIGEST = 1
"""Once a block is built, this column has a checksum of the source's tables as they were then."""
TRAILER_CRCS = 2
"""For a source of format version 1, this column has a checksum of its shards' trailer CRCs."""

_SOURCE_TYPES: dict[str, type[FramesLayout]] = {"observation": ObservationsLayout, "latest": LatestLayout}
_BLOCKS_PER_MANIFEST_CHUNK = 64


class BlockShape(Model):
    """A block shape says how a series is cut into blocks, shards and chunks."""

    source: str
    """The series was made from the store with this id."""
    steps: int
    """A block has this many time steps."""
    chunk: tuple[int, int]
    """A chunk has this many rows and columns of the grid."""
    shard: tuple[int, int]
    """A shard has this many rows and columns of the grid."""

    @property
    def chunk_counts(self) -> tuple[int, int]:
        """Return the number of chunks down and across one shard."""
        return self.shard[0] // self.chunk[0], self.shard[1] // self.chunk[1]


@dataclass(frozen=True, kw_only=True)
class SeriesLayout(GriddedLayout):
    """In a series, a slot's `time` is the start of a block. Shards are numbered by level, row and column."""

    source_kind: str
    block_shape: BlockShape

    is_main_store: ClassVar[bool] = False

    @property
    def kind(self) -> str:
        """Return the kind of the source. The layout's file shows a series only by its key `series`."""
        return self.source_kind

    @property
    def time_dimensions(self) -> tuple[str, ...]:
        return self._as_frames.time_dimensions

    @cached_property
    def _as_frames(self) -> FramesLayout:
        """Return the layout that the series would have if it were chunked like its source."""
        return _SOURCE_TYPES[self.source_kind].from_file_keys(self.file_keys())

    @property
    def blocks(self) -> TimeAxis:
        """Return the axis of the blocks' starts."""
        steps = self.block_shape.steps
        return TimeAxis(self.time.start, self.time.step * steps, self.time.length // steps)

    @property
    def shard_counts(self) -> tuple[int, int]:
        """Return the number of shards down and across the grid."""
        window, shard = self.geometry.window, self.block_shape.shard
        return math.ceil(window.rows / shard[0]), math.ceil(window.columns / shard[1])

    def slots_of_block(self, start: int) -> list[Slot]:
        """Return the slot of every shard that a block can have."""
        return [
            Slot(name, start, None, number) for name in self.variables for number in self.shard_numbers(name)
        ]

    def shard_numbers(self, variable: str) -> range:
        levels = len(self.geometry.levels) if self.variables[variable].on_levels else 1
        return range(levels * math.prod(self.shard_counts))

    def shard_format(self, storage: Storage, variable: str) -> ShardFormat:
        # Nothing is delivered to a series, so its shards record no precedences.
        return ShardFormat(storage, self.version, math.prod(self.block_shape.chunk_counts), (0, 0))

    def shard_key(self, slot: Slot) -> str:
        down, across = self.shard_counts
        level, within_level = divmod(slot.shard_number, down * across)
        row, column = divmod(within_level, across)
        return self._key(slot.variable, (self.blocks.position(slot.time),), level, row, column)

    def _slot_of_indices(self, variable: str, indices: list[int]) -> Slot | None:
        if indices[0] >= self.blocks.length:
            return None
        level = indices[-3] if self.variables[variable].on_levels else 0
        down, across = self.shard_counts
        row, column = indices[-2:]
        return Slot(variable, self.blocks.time_at(indices[0]), None, (level * down + row) * across + column)

    def manifest_entry(self, slot: Slot) -> tuple[int, ...]:
        return self.blocks.position(slot.time), self.elements.index(slot.variable), slot.shard_number

    def _own_labels(self) -> Labels:
        return self._as_frames._own_labels()

    def _content_arrays(self, builder: ArrayBuilder) -> Iterator[Array]:
        yield from super()._content_arrays(builder)
        yield checksum_table(BLOCKS, ("block", "entry"), (self.blocks.length, 3), (1024, 3))

    def _element_tables(self, builder: ArrayBuilder) -> list[Array]:
        return self._as_frames._element_tables(builder)

    def _manifest(self, builder: ArrayBuilder) -> Array:
        shards = math.prod(self.shard_counts) * max(len(self.geometry.levels), 1)
        shape = (self.blocks.length, len(self.elements), shards)
        return checksum_table(
            MANIFEST, ("block", "element", "part"), shape, (_BLOCKS_PER_MANIFEST_CHUNK, 2, shards)
        )

    def _sharded_array(self, builder: ArrayBuilder, name: str, variable: Variable) -> Array:
        frames = super()._sharded_array(builder, name, variable)
        shape = self.block_shape
        before_grid = (shape.steps, *frames.chunks[1:-2])
        return replace(frames, chunks=(*before_grid, *shape.chunk), shards=(*before_grid, *shape.shard))

    def new_indices(self, stored: Self) -> dict[str, NDArray[Any]]:
        blocks = self.blocks.position(stored.time.start) + np.arange(stored.blocks.length)
        return super().new_indices(stored) | {"block": blocks}

    def file_keys(self) -> dict[str, Any]:
        keys = super().file_keys()
        del keys["source_kind"]
        keys["series"] = keys.pop("block_shape")
        return keys

    @classmethod
    def from_file_keys(cls, keys: dict[str, Any]) -> Self:
        return super().from_file_keys(keys | {"source_kind": keys["kind"], "block_shape": keys["series"]})
