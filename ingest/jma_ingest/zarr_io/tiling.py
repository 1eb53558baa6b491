"""Cut fields into tiles, and compress each tile into a chunk.

Values are handled as words, which are the 32 bits of each float, so that NaN equals itself. A tile that is
all NaN gives None, and is not stored. Tiles of any other single value are common, so their chunks are mostly
taken from a cache.
"""

import math
import threading
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jma_ingest.zarr_io.compression import compress_blosc_tiles, compress_zstd_tiles
from jma_ingest.zarr_io.geometry import Geometry
from jma_kernels.run_length import VARIES, Runs, Tiles
from jma_kernels.tiles import cut_tile, split_planes, split_tile_row
from jma_kernels.types import NAN_WORD, Floats, Words

_TILES_AT_ONCE = 3
"""This many radar tiles fit in a core's own cache, from being painted until they are compressed."""
_SAMPLE_STRIDE = 997
"""A look at values this far apart shows quickly that most chunks are not constant."""


class _Buffers(threading.local):
    def __init__(self) -> None:
        self.by_purpose: dict[str, NDArray[np.uint8]] = {}


_buffers = _Buffers()


def scratch(purpose: str, shape: tuple[int, ...], dtype: type) -> NDArray[Any]:
    """Return this thread's buffer for a purpose. The next call for that purpose gives the same memory.

    Fresh memory would cost a page fault every 1,024 values.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = _buffers.by_purpose.get(purpose)
    if buffer is None or buffer.size < size:
        buffer = _buffers.by_purpose[purpose] = np.empty(size, np.uint8)
    return buffer[:size].view(dtype).reshape(shape)


def compress_fields(geometry: Geometry, fields: Floats) -> Iterator[bytes | None]:
    """Yield the chunks of some fields in row-major order.

    `fields` is indexed by member, row and column, and starts at the corner of a tile.
    """
    compress_row = _blosc_row if geometry.codec == "blosc" else _zstd_row
    for top in range(0, fields.shape[1], geometry.tile[0]):
        yield from compress_row(geometry, fields.view(np.uint32), top)


def _zstd_row(geometry: Geometry, words: Words, top: int) -> Iterator[bytes | None]:
    tile = scratch("tile", (geometry.depth, *geometry.tile), np.uint32)
    for left in range(0, words.shape[2], geometry.tile[1]):
        yield _compress(geometry.codec, tile, constant=cut_tile(words, top, left, tile))


def _blosc_row(geometry: Geometry, words: Words, top: int) -> Iterator[bytes | None]:
    lefts = range(0, words.shape[2], geometry.tile[1])
    size = geometry.depth * math.prod(geometry.tile)
    tiles = scratch("row of planes", (len(lefts), 4, size), np.uint8)
    constant = split_tile_row(words, top, geometry.tile, tiles)
    for left, planes_are_constant, chunk in zip(
        lefts, constant, compress_blosc_tiles(tiles, constant), strict=True
    ):
        is_all_nan = all(planes_are_constant) and words.item(0, top, left) == NAN_WORD
        yield None if is_all_nan else chunk


def can_compress_runs(geometry: Geometry) -> bool:
    """Say whether `compress_runs` can make the chunks of a store with this geometry."""
    grid = geometry.grid
    height, width = geometry.tile
    uncropped = geometry.window == (0, 0, grid.rows, grid.columns)
    return (
        uncropped
        and geometry.codec == "zstd"
        and geometry.depth == 1
        and grid.rows % height == 0
        and grid.columns % width == 0
    )


def compress_runs(geometry: Geometry, runs: Runs) -> list[bytes | None]:
    """Return the chunks of a run-length field, whose `runs` are stretches of equal values.

    They are the same as `compress_fields` gives, but the whole field is never filled in or scanned.
    """
    tiles = Tiles(runs, geometry.grid.columns, geometry.tile)
    size = math.prod(geometry.tile)
    chunks = [None if word == VARIES else _constant_chunk("zstd", size, word) for word in tiles.constants]
    varying = [number for number, word in enumerate(tiles.constants) if word == VARIES]
    canvas = scratch("tile", (_TILES_AT_ONCE, *geometry.tile), np.uint32)
    for first in range(0, len(varying), _TILES_AT_ONCE):
        numbers = varying[first : first + _TILES_AT_ONCE]
        painted = canvas[: len(numbers)]
        tiles.paint(numbers, painted)
        for number, chunk in zip(numbers, compress_zstd_tiles(painted), strict=True):
            chunks[number] = chunk
    return chunks


def compress_chunk(codec: str, words: Words) -> bytes | None:
    """Compress one chunk of any shape. Return None if it is all NaN."""
    flat = words.reshape(-1)
    is_constant = bool((flat[::_SAMPLE_STRIDE] == flat[0]).all() and (flat == flat[0]).all())
    return _compress(codec, words, constant=is_constant)


def _compress(codec: str, tile: Words, constant: bool) -> bytes | None:
    if constant:
        return _constant_chunk(codec, tile.size, tile.item(0))
    if codec == "zstd":
        return compress_zstd_tiles(tile[None])[0]
    planes = scratch("planes", (4, tile.size), np.uint8)
    return compress_blosc_tiles(planes[None], [split_planes(tile, planes)])[0]


@lru_cache(maxsize=64)
def _constant_chunk(codec: str, size: int, word: int) -> bytes | None:
    return None if word == NAN_WORD else _compress(codec, np.full(size, word, np.uint32), constant=False)
