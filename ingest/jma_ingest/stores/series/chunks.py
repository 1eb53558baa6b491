"""Turn one block of frames into the compressed chunks of a series, at a cost that follows the data.

The source has a tile for each time and part of the grid, and a chunk of the series spans all of a block's
times. So for each shard of the series, the tiles under it are read from every frame, laid out in memory chunk
by chunk, and compressed again.

Work is saved wherever there is little data. A frame that is absent, and a tile that is all NaN, is never
read. A frame that has one value all over the shard's area is not laid out, unless most of the others vary.
Values are handled as words, which are the 32 bits of each float, so that NaN equals itself.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from functools import lru_cache
from itertools import groupby, product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jma_ingest.grids import Window
from jma_ingest.stores.layout.base import Slot
from jma_ingest.stores.series.layout import SeriesLayout
from jma_ingest.stores.series.reading import FramesReader
from jma_ingest.tasks import run_all
from jma_ingest.zarr_io.compression import decompress_floats
from jma_ingest.zarr_io.tiling import compress_chunk
from jma_kernels.types import NAN_WORD, Words

_MOST_TASKS = 16
_SHARDS_PER_SURVEY = 32
_LARGEST_CONSTANT_TILE = 160
"""A tile of more compressed bytes than this is not examined for being constant."""

Chunks = list[bytes | None]
"""The list holds compressed chunks or tiles. None stands for one that is all NaN."""


class _Footprint(NamedTuple):
    """A footprint is the part of every frame that one shard of the series is made from."""

    slot: Slot
    area: Window
    frame_shard: int
    """Of the source's shards at one time, the one with this number holds the level."""
    tiles: dict[int, Window]
    """The tiles that overlap the area are listed by their numbers in that shard."""


class BlockEncoder:
    """An encoder makes the chunks of a series' shards. It calls `give_way` often, which may wait or raise."""

    def __init__(
        self, source: FramesReader, series: SeriesLayout, pool: Executor, give_way: Callable[[], None]
    ) -> None:
        self._source = source
        self._series = series
        self._pool = pool
        self._give_way = give_way
        self._geometry = source.layout.geometry
        self._block_shape = series.block_shape
        self._chunk_count = math.prod(self._block_shape.chunk_counts)
        self._step_size = self._geometry.depth * math.prod(self._block_shape.chunk)
        """A chunk has this many values at each time."""
        # One buffer serves every shard. The system supplies only the pages that are used.
        self._buffer = np.empty(self._chunk_count * self._block_shape.steps * self._step_size, np.uint32)

    def encode(self, slots: Iterable[Slot]) -> Iterator[tuple[Slot, Chunks]]:
        """Yield each shard's slot with its chunks. The list is empty if the shard would be all NaN."""
        footprints = map(self._footprint, slots)
        # Neighbouring shards of one variable and level are made from the same files of the source.
        for _, group in groupby(footprints, lambda footprint: self._frame(footprint, 0)):
            neighbours = list(group)
            steps = [
                step
                for step in range(self._block_shape.steps)
                if self._source.expects(self._frame(neighbours[0], step))
            ]
            for first in range(0, len(neighbours), _SHARDS_PER_SURVEY):
                batch = neighbours[first : first + _SHARDS_PER_SURVEY]
                for footprint, spans in zip(batch, self._survey(batch, steps), strict=True):
                    frames = self._read_tiles(footprint, spans)
                    chunks = self._encode_shard(footprint, frames) if frames else []
                    yield footprint.slot, chunks

    def _footprint(self, slot: Slot) -> _Footprint:
        geometry = self._geometry
        height, width = geometry.tile
        down, across = geometry.tiles
        shard_height, shard_width = self._block_shape.shard
        shard_counts = max(len(geometry.levels), 1), *self._series.shard_counts
        level, shard_row, shard_column = map(int, np.unravel_index(slot.shard_number, shard_counts))
        area = Window(shard_row * shard_height, shard_column * shard_width, shard_height, shard_width)
        frame_shard, layer = geometry.shard_and_layer(level)
        rows = range(area.top // height, min(math.ceil((area.top + area.rows) / height), down))
        columns = range(area.left // width, min(math.ceil((area.left + area.columns) / width), across))
        tiles = {
            (layer * down + row) * across + column: Window(row * height, column * width, height, width)
            for row, column in product(rows, columns)
        }
        return _Footprint(slot, area, frame_shard, tiles)

    def _frame(self, footprint: _Footprint, step: int) -> Slot:
        """Return the slot of the source's shard that has a footprint's values at one step of the block."""
        time = footprint.slot.time + step * self._series.time.step
        return Slot(footprint.slot.variable, time, None, footprint.frame_shard)

    def _survey(self, footprints: Sequence[_Footprint], steps: Sequence[int]) -> list[NDArray[np.int64]]:
        """Find where the tiles of several shards lie, so that each frame's index is read once for them all.

        Each shard gets an array that has an offset and a size for each step and tile. A size of 0 means that
        there is no tile.
        """
        numbers = [number for footprint in footprints for number in footprint.tiles]
        spans = np.zeros((self._block_shape.steps, len(numbers), 2), np.int64)

        def look(step: int) -> None:
            if trailer := self._source.trailer(self._frame(footprints[0], step)):
                spans[step] = [trailer.span(number) or (0, 0) for number in numbers]

        self._spread(look, steps)
        ends = np.cumsum([len(footprint.tiles) for footprint in footprints])
        return np.split(spans, ends[:-1], axis=1)

    def _read_tiles(self, footprint: _Footprint, spans: NDArray[np.int64]) -> dict[int, Chunks]:
        """Return the compressed tiles of each step at which there are any."""
        source = self._source
        frames: dict[int, Chunks] = {}

        def read(step: int) -> None:
            frame = self._frame(footprint, step)
            if source.layout.version == 1:  # Its only checksum covers the whole file.
                frames[step] = source.chunks(frame, list(footprint.tiles))
            else:
                key = source.key(frame)
                shard_format = source.shard_format(frame.variable)
                frames[step] = [
                    shard_format.chunk(key, (offset, size)) if size else None
                    for offset, size in spans[step].tolist()
                ]

        sizes = spans[:, :, 1]
        self._spread(read, np.flatnonzero(sizes.any(axis=1)).tolist())
        return frames

    def _encode_shard(self, footprint: _Footprint, frames: dict[int, Chunks]) -> Chunks:
        """Return the chunks of one shard, given the compressed tiles of each step that has any."""
        codec = self._geometry.codec
        steps = self._block_shape.steps
        constants = np.full(steps, NAN_WORD, np.uint32)
        varying = []
        for step in sorted(frames):
            if (word := self._only_value(footprint, frames[step])) is None:
                varying.append(step)
            else:
                constants[step] = word
        if not varying:
            return [_chunk_of_constants(codec, self._step_size, constants.tobytes())] * self._chunk_count
        if len(varying) <= steps // 2:
            return self._compress_sparse(self._fill(footprint, frames, varying), varying, constants)
        # Where most steps vary, laying out all of them saves copying each chunk once more.
        cube = self._fill(footprint, frames, range(steps))
        chunks: Chunks = [None] * self._chunk_count

        def compress(number: int) -> None:
            chunks[number] = compress_chunk(codec, cube[number])

        self._spread(compress, range(self._chunk_count))
        return chunks

    def _only_value(self, footprint: _Footprint, tiles: Chunks) -> int | None:
        """Return the bits of the one value that a frame has all over the area, or None if it has several."""
        if any(tile and len(tile) > _LARGEST_CONSTANT_TILE for tile in tiles):
            return None
        geometry, area = self._geometry, footprint.area
        shape = (geometry.depth, *geometry.tile)
        words = {_only_value_of_tile(geometry.codec, shape, tile) if tile else NAN_WORD for tile in tiles}
        last = footprint.tiles[max(footprint.tiles)]
        if last.top + last.rows < area.top + area.rows or last.left + last.columns < area.left + area.columns:
            words.add(NAN_WORD)  # The shard reaches beyond the frame's tiles.
        return words.pop() if len(words) == 1 else None

    def _fill(self, footprint: _Footprint, frames: dict[int, Chunks], steps: Sequence[int]) -> Words:
        """Decompress some steps into an array by chunk, step and cell, and drop them from `frames`."""
        depth = self._geometry.depth
        down, across = self._block_shape.chunk_counts
        height, width = self._block_shape.chunk
        used = self._buffer[: self._chunk_count * len(steps) * self._step_size]
        cube = used.reshape(down, across, len(steps), depth, height, width)

        def place(position: int) -> None:
            field = self._field(footprint, frames.pop(steps[position], []))
            cube[:, :, position] = field.reshape(depth, down, height, across, width).transpose(1, 3, 0, 2, 4)

        self._spread(place, range(len(steps)))
        return used.reshape(self._chunk_count, len(steps), self._step_size)

    def _field(self, footprint: _Footprint, tiles: Chunks) -> Words:
        """Return one frame's values over the area, by member, row and column."""
        geometry, area = self._geometry, footprint.area
        shape = (geometry.depth, *geometry.tile)
        if list(footprint.tiles.values()) == [area] and any(tiles):
            return decompress_floats(geometry.codec, shape, tiles[0] or b"").view(np.uint32)
        field = np.full((geometry.depth, area.rows, area.columns), NAN_WORD, np.uint32)
        for window, tile in zip(footprint.tiles.values(), tiles, strict=False):
            if tile and (shared := window.overlap(area)):
                words = decompress_floats(geometry.codec, shape, tile).view(np.uint32)
                field[:, *shared.within(area)] = words[:, *shared.within(window)]
        return field

    def _compress_sparse(self, cube: Words, varying: list[int], constants: Words) -> Chunks:
        """Compress chunks that have `cube` at the `varying` steps, and one value at each of the others."""
        codec = self._geometry.codec
        rows = np.array(varying)
        chunks: Chunks = [None] * self._chunk_count
        is_uniform = cube.min(axis=2) == cube.max(axis=2)
        detailed = np.flatnonzero(~is_uniform.all(axis=1))
        for number in np.flatnonzero(is_uniform.all(axis=1)).tolist():
            self._give_way()
            words = constants.copy()
            words[rows] = cube[number, :, 0]
            chunks[number] = _chunk_of_constants(codec, self._step_size, words.tobytes())
        spare: list[Words] = []  # These buffers already hold the constants. Each thread borrows one.

        def compress(number: int) -> None:
            try:
                chunk = spare.pop()
            except IndexError:
                chunk = np.repeat(constants[:, None], self._step_size, axis=1)
            chunk[rows] = cube[number]
            chunks[number] = compress_chunk(codec, chunk)
            spare.append(chunk)

        self._spread(compress, detailed.tolist())
        return chunks

    def _spread(self, work: Callable[[int], None], numbers: Sequence[int]) -> None:
        """Call `work` with each number, on the pool's threads."""

        def work_through(share: Sequence[int]) -> None:
            for number in share:
                self._give_way()
                work(number)

        size = max(math.ceil(len(numbers) / _MOST_TASKS), 1)
        run_all(self._pool, work_through, [numbers[at : at + size] for at in range(0, len(numbers), size)])


@lru_cache(maxsize=256)
def _only_value_of_tile(codec: str, shape: tuple[int, ...], tile: bytes) -> int | None:
    words = decompress_floats(codec, shape, tile).view(np.uint32)
    return int(words.item(0)) if words.min() == words.max() else None


@lru_cache(maxsize=64)
def _chunk_of_constants(codec: str, step_size: int, words: bytes) -> bytes | None:
    """Compress a chunk that has one value at each step. `words` holds the bits of those values."""
    return compress_chunk(codec, np.repeat(np.frombuffer(words, np.uint32), step_size))
