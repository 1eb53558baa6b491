"""Read values from a block of a series, and judge when that is less work than reading its frames."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from jma_ingest.stores.layout.base import Slot
from jma_ingest.stores.series.layout import SeriesLayout
from jma_ingest.stores.series.reading import FramesReader, SeriesReader, shards_to_check
from jma_ingest.zarr_io.compression import decompress_floats
from jma_ingest.zarr_io.regions import Indices, Part, Region, as_slice
from jma_kernels.types import Floats

FILE_COST = 100_000
"""Opening a shard takes as long as decompressing this many values."""
# This many trailer CRCs of format version 1 can be read in the time that one of its frames takes.
_TRAILER_CRCS_PER_LOCAL_FRAME = 16
_TRAILER_CRCS_PER_REMOTE_FRAME = 2


def frames_worth_a_block(source: FramesReader, series: SeriesLayout, region: Region, tiles: int) -> float:
    """Return how many frames cost as much as checking that a block is current and then reading it.

    `tiles` is the number of a frame's tiles that the region touches.
    """
    geometry, block_shape = series.geometry, series.block_shape
    shards = len(region.parts(*block_shape.shard))
    chunks = len(region.parts(*block_shape.chunk))
    values_per_chunk = block_shape.steps * math.prod(block_shape.chunk) * geometry.depth
    block_cost = shards * FILE_COST + chunks * values_per_chunk
    frame_cost = FILE_COST + tiles * math.prod(geometry.tile) * geometry.depth
    trailer_crcs_per_frame = (
        _TRAILER_CRCS_PER_LOCAL_FRAME if source.storage.is_local else _TRAILER_CRCS_PER_REMOTE_FRAME
    )
    return block_cost / frame_cost + shards_to_check(source, block_shape.steps) / trailer_crcs_per_frame


def read_block(
    series: SeriesReader,
    slot: Slot,
    level: int,
    parts: Sequence[Part],
    times: NDArray[np.int64],
    places: Indices,
    out: Floats,
) -> None:
    """Copy some times of a block into `out`, at the indices along its first axis that `places` gives.

    `slot` names the variable and the start of the block. `parts` says what each chunk gives to the region.
    """
    layout = series.layout
    block_shape = layout.block_shape
    shape = (block_shape.steps, layout.geometry.depth, *block_shape.chunk)
    height, width = block_shape.chunk_counts
    steps = as_slice((times - slot.time) // layout.time.step)
    targets = as_slice(places)
    wanted = out[targets]
    for shard_number, its_parts in _parts_by_shard(layout, level, parts).items():
        numbers = [part.row % height * width + part.column % width for part in its_parts]
        chunks = series.chunks(slot._replace(shard_number=shard_number), numbers)
        for part, chunk in zip(its_parts, chunks, strict=False):
            if chunk:
                values = decompress_floats(layout.geometry.codec, shape, chunk)
                for inside, outside in part.strips():
                    wanted[:, :, *outside] = values[:, :, *inside][steps]
    if not isinstance(targets, slice):
        out[targets] = wanted  # Indexing with an array made `wanted` a copy.


def _parts_by_shard(layout: SeriesLayout, level: int, parts: Sequence[Part]) -> dict[int, list[Part]]:
    """Group the parts of a region by the number of the shard that holds their chunk."""
    down, across = layout.shard_counts
    height, width = layout.block_shape.chunk_counts
    by_shard: dict[int, list[Part]] = {}
    for part in parts:
        shard_number = (level * down + part.row // height) * across + part.column // width
        by_shard.setdefault(shard_number, []).append(part)
    return by_shard
