"""Choose the length of a series' blocks, and the shapes of its chunks and shards."""

import math
import uuid
from collections.abc import Iterable
from dataclasses import replace

from jma_ingest.stores.layout.axis import TimeAxis, covering
from jma_ingest.stores.layout.base import FORMAT_VERSION, Layout
from jma_ingest.stores.layout.gridded import FramesLayout
from jma_ingest.stores.series.layout import BlockShape, SeriesLayout
from jma_ingest.times import DAY
from jma_ingest.zarr_io.geometry import Geometry

# The unfinished block is read from the frames. With blocks of a week, that stays quick.
_BLOCK_SECONDS = 7 * DAY
_FEWEST_STEPS = 28
_MOST_STEPS = 1008
# A chunk has about this many values. Radar (zstd) compresses a hundredfold, and models (Blosc) by half.
_CHUNK_VALUES = {"zstd": 1008 * 20 * 20, "blosc": 2**15}
# A shard is built in memory and its index is read whole, which limits its values and its chunks.
_SHARD_VALUES = 1008 * 240 * 320
_SHARD_CHUNKS = 2048


def block_steps(source: Layout) -> int:
    """Return the number of time steps in a block of a new series of this store."""
    return min(max(_BLOCK_SECONDS // source.time.step, _FEWEST_STEPS), _MOST_STEPS)


def block_axis(source: Layout, steps: int) -> TimeAxis:
    """Return the starts of the blocks that a store's times lie in.

    The blocks are counted from the epoch, so their bounds do not depend on when the store starts.
    """
    axis = source.time
    length = axis.step * steps
    phase = axis.start % axis.step  # The store's times may lie between whole multiples of its step.
    first = axis.start - (axis.start - phase) % length
    return covering(TimeAxis(first, length, 0), [axis.last])


def series_layout(stored: SeriesLayout | None, source: FramesLayout, blocks: Iterable[int]) -> SeriesLayout:
    """Return a layout with room for these blocks, and for all earlier ones that the source could fill."""
    block_shape = stored.block_shape if stored else _new_block_shape(source)
    first = block_axis(source, block_shape.steps).start
    existing = stored.blocks if stored else TimeAxis(first, source.time.step * block_shape.steps, 0)
    starts = covering(existing, [first, *blocks])
    return replace(
        SeriesLayout.from_file_keys(source.file_keys() | {"series": block_shape}),
        id=stored.id if stored else uuid.uuid4().hex,
        time=TimeAxis(starts.start, source.time.step, starts.length * block_shape.steps),
        pruned_before=None,
        version=FORMAT_VERSION,
    )


def _new_block_shape(source: FramesLayout) -> BlockShape:
    geometry = source.geometry
    steps = block_steps(source)
    ideal_side = max(math.isqrt(_CHUNK_VALUES[geometry.codec] // (steps * geometry.depth)), 1)
    tile_height, tile_width = geometry.tile
    chunk = (
        _chunk_side(ideal_side, tile_height, geometry.window.rows),
        _chunk_side(ideal_side, tile_width, geometry.window.columns),
    )
    return BlockShape(source=source.id, steps=steps, chunk=chunk, shard=_shard_shape(geometry, steps, chunk))


def _chunk_side(ideal: int, tile_side: int, grid_side: int) -> int:
    """Return a length near the ideal for one side of a chunk.

    A length that divides the source's tiles is preferred, so that each tile is decompressed only once.
    """
    near_ideal = range(ideal * 2 // 3 + 1, ideal * 3 // 2)
    divisors = [length for length in near_ideal if tile_side % length == 0]
    best = min(divisors, key=lambda length: abs(length - ideal), default=ideal)
    return min(best, grid_side)


def _shard_shape(geometry: Geometry, steps: int, chunk: tuple[int, int]) -> tuple[int, int]:
    """Return the rows and columns of a shard, by halving the whole grid until it is small enough.

    Each side stays a multiple of a unit. That is the source's tile as far as possible, and then the chunk.
    """

    def is_too_large(sides: list[int]) -> bool:
        cells = math.prod(sides)
        return cells * steps * geometry.depth > _SHARD_VALUES or cells > _SHARD_CHUNKS * math.prod(chunk)

    grid = geometry.window.rows, geometry.window.columns
    units = [tile if tile % side == 0 else side for tile, side in zip(geometry.tile, chunk, strict=True)]
    sides = [math.ceil(size / unit) * unit for size, unit in zip(grid, units, strict=True)]
    while sides != list(chunk) and is_too_large(sides):
        if sides == units:
            units = list(chunk)
        # Halve the longer of the sides that still have more than one unit.
        axis = max((0, 1), key=lambda axis: (sides[axis] > units[axis], sides[axis]))
        sides[axis] = math.ceil(sides[axis] / units[axis] / 2) * units[axis]
    return sides[0], sides[1]
