"""Choosing the length of a series' blocks, and the shapes of its chunks and shards."""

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

# A week keeps the unfinished block, which is read from the frames, quick.
_BLOCK_SECONDS, _FEWEST_STEPS, _MOST_STEPS = 7 * DAY, 28, 1008
# Radar chunks compress a hundredfold, and model chunks by half.
_CHUNK_VALUES = {"zstd": 1008 * 20 * 20, "blosc": 2**15}
_SHARD_VALUES, _SHARD_CHUNKS = 1008 * 240 * 320, 2048  # a shard is built in memory, and its index read whole


def block_steps(source: Layout) -> int:
    return min(max(_BLOCK_SECONDS // source.time.step, _FEWEST_STEPS), _MOST_STEPS)


def block_axis(source: Layout, steps: int) -> TimeAxis:
    """The starts of the blocks that a store's times lie in. They are fixed, whatever time it starts at."""
    axis = source.time
    length = axis.step * steps
    first = axis.start - (axis.start - axis.start % axis.step) % length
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
    geometry, steps = source.geometry, block_steps(source)
    side = max(math.isqrt(_CHUNK_VALUES[geometry.codec] // (steps * geometry.depth)), 1)
    height, width = (
        _chunk_side(side, *sizes) for sizes in zip(geometry.tile, geometry.window[2:], strict=True)
    )
    return BlockShape(
        source=source.id, steps=steps, chunk=(height, width), shard=_shard(geometry, steps, (height, width))
    )


def _chunk_side(side: int, tile: int, size: int) -> int:
    """One that divides the source's tiles if any is near, so that each tile is decompressed only once."""
    divisors = [number for number in range(side * 2 // 3 + 1, side * 3 // 2) if tile % number == 0]
    return min(min(divisors, key=lambda number: abs(number - side), default=side), size)


def _shard(geometry: Geometry, steps: int, chunk: tuple[int, int]) -> tuple[int, int]:
    """The whole grid, halved until it is small enough: along the source's tiles, as far as that goes."""
    units = [tile if tile % side == 0 else side for tile, side in zip(geometry.tile, chunk, strict=True)]
    sides = [math.ceil(size / unit) * unit for size, unit in zip(geometry.window[2:], units, strict=True)]
    while sides != list(chunk) and (
        math.prod(sides) * steps * geometry.depth > _SHARD_VALUES
        or math.prod(sides) > _SHARD_CHUNKS * math.prod(chunk)
    ):
        units = list(chunk) if sides == units else units
        axis = max((0, 1), key=lambda axis: (sides[axis] > units[axis], sides[axis]))
        sides[axis] = math.ceil(sides[axis] / units[axis] / 2) * units[axis]
    return sides[0], sides[1]
