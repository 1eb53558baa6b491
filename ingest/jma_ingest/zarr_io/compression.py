"""Compress and decompress the bytes of one chunk, in the codecs that the metadata names.

Tables and radar tiles are plain zstd. Model fields are in Blosc's format, which first splits the floats into
four planes, one for each of their bytes, because like bytes compress better together. Blosc's frames are put
together here, and read by Blosc itself. In this module, a frame is the compressed form of one chunk, as zstd
and Blosc use the word.
"""

import math
import struct
import threading
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import chain
from typing import Any

import numpy as np
import zstandard
from numpy.typing import NDArray

from jma_ingest.errors import StoreError
from jma_ingest.zarr_io.geometry import Geometry
from jma_ingest.zarr_io.metadata import ZSTD_LEVEL
from jma_kernels.types import Floats, Octets, Words

Buffer = Any
"""A buffer is either bytes, or one of zstandard's own buffers, which saves copying them."""

_BLOSC_HEADER = struct.Struct("<4B4I")
# Blosc's header takes these flags.
_SHUFFLED_ZSTD = 0x81
_UNSPLIT = 0x10
_RECURRING_SIZE = 192
"""Chunks of fewer compressed bytes are cached, because they recur from one time to the next.

They are the constant ones, and radar tiles without rain that the edge of the radars' range passes through.
"""
# A chunk whose size in bytes lies between these is compressed as a radar tile.
_SMALLEST_TILE = 2**18
_LARGEST_TILE = 2**19
_SMALLEST_SPLIT = 128
"""For a chunk of fewer values than this, Blosc's readers expect one stream, and not one for each plane."""


class _Contexts(threading.local):
    """Each thread has its own zstd contexts, because they are costly to make and cannot be shared."""

    def __init__(self) -> None:
        self.compressor = zstandard.ZstdCompressor(level=ZSTD_LEVEL)
        # A radar tile comes out no larger with tables that fit the processor's cache beside it.
        small = zstandard.ZstdCompressionParameters(
            strategy=zstandard.STRATEGY_DFAST,
            window_log=19,
            hash_log=16,
            chain_log=14,
            min_match=5,
            target_length=0,
        )
        self.tile_compressor = zstandard.ZstdCompressor(compression_params=small)
        # Byte planes of model fields hold few repeats, so look for long ones only, in a small table.
        quick = zstandard.ZstdCompressionParameters(
            strategy=zstandard.STRATEGY_FAST, window_log=17, hash_log=10, min_match=7, target_length=0
        )
        self.plane_compressor = zstandard.ZstdCompressor(compression_params=quick)
        self.decompressor = zstandard.ZstdDecompressor()


_contexts = _Contexts()


def compress(values: NDArray[Any]) -> bytes:
    """Compress a chunk of a table or a coordinate with zstd."""
    if values.dtype == object:
        return _contexts.compressor.compress(_encode_strings(values))
    return _contexts.compressor.compress(np.ascontiguousarray(values).data)


def _encode_strings(texts: NDArray[Any]) -> bytes:
    """Apply Zarr's `vlen-utf8` codec, which gives the number of strings, and then each after its length."""
    strings = [text.encode() for text in texts]
    with_lengths = [struct.pack("<I", len(string)) + string for string in strings]
    return b"".join([struct.pack("<I", len(strings)), *with_lengths])


def compress_zstd_tiles(tiles: Words) -> list[bytes]:
    """Compress each of the tiles that lie along the first dimension into a zstd frame of its own."""
    is_tile = _SMALLEST_TILE < tiles[0].nbytes <= _LARGEST_TILE
    compressor = _contexts.tile_compressor if is_tile else _contexts.compressor
    return list(map(bytes, _compress_each(compressor, list(tiles))))


def _compress_each(compressor: zstandard.ZstdCompressor, arrays: list[Any]) -> list[Buffer]:
    """Compress several arrays, in one call if this build of zstandard can.

    Every call ends by taking the GIL back, and often has to wait for it.
    """
    if len(arrays) < 2 or "multi_compress_to_buffer" not in zstandard.backend_features:
        return list(map(compressor.compress, arrays))
    frames = compressor.multi_compress_to_buffer(arrays)
    return [frames[number] for number in range(len(arrays))]


def decompress(data: bytes, dtype: str, shape: Sequence[int]) -> NDArray[Any]:
    """Return the array in a zstd frame. Raise ValueError if the frame is damaged or has the wrong size."""
    size = np.dtype(dtype).itemsize * math.prod(shape)
    try:
        if zstandard.frame_content_size(data) not in (size, -1):
            raise ValueError("it has the wrong size")
        return np.frombuffer(_contexts.decompressor.decompress(data, size), dtype).reshape(shape)
    except (zstandard.ZstdError, ValueError) as error:
        raise ValueError(f"the chunk cannot be decompressed: {error}") from None


def unpacked(data: bytes) -> bytes | None:
    """Return the content of a zstd frame, whatever its size, or None if the frame is damaged."""
    try:
        return _contexts.decompressor.decompressobj().decompress(data)
    except zstandard.ZstdError:
        return None


def compress_blosc_tiles(tiles: Octets, constant: Sequence[Sequence[bool]]) -> list[bytes]:
    """Return a Blosc frame for each tile. It has one block, in which each plane is a stream of its own.

    `tiles` is indexed by tile, plane and value, and `constant` says of each tile's planes whether all their
    bytes are equal. Blosc's own writer joins the planes into one stream under zstd, which is both slower and
    larger.
    """
    count, _, size = tiles.shape
    if size < _SMALLEST_SPLIT:
        whole_tiles = list(tiles.reshape(count, -1))
        return [_blosc_frame(4 * size, [stream], _UNSPLIT) for stream in _streams(whole_tiles)]
    planes = list(zip(tiles.reshape(-1, size), chain.from_iterable(constant), strict=True))
    varying = iter(_streams([plane for plane, is_constant in planes if not is_constant]))
    streams = [
        _constant_stream(size, plane.item(0)) if is_constant else next(varying)
        for plane, is_constant in planes
    ]
    return [_blosc_frame(4 * size, streams[first : first + 4]) for first in range(0, len(streams), 4)]


def _blosc_frame(size: int, streams: list[Buffer], flags: int = 0) -> bytes:
    """Put Blosc's header in front of the streams of a chunk that has `size` bytes when decompressed."""
    parts = [part for stream in streams for part in (len(stream).to_bytes(4, "little"), stream)]
    total = _BLOSC_HEADER.size + sum(map(len, parts))
    # The header has two version numbers, the flags, the size of a value, the sizes of the chunk, of its one
    # block and of the frame, and the offset of that block.
    header = _BLOSC_HEADER.pack(2, 1, _SHUFFLED_ZSTD | flags, 4, size, size, total, _BLOSC_HEADER.size)
    return b"".join([header, *parts])


def _streams(planes: list[Octets]) -> list[Buffer]:
    """Compress each plane. One that does not shrink is kept as it is, which Blosc knows by its length."""
    pairs = zip(planes, _compress_each(_contexts.plane_compressor, planes), strict=True)
    return [packed if len(packed) < plane.size else plane.tobytes() for plane, packed in pairs]


@lru_cache(maxsize=256)
def _constant_stream(size: int, octet: int) -> bytes:
    return bytes(_streams([np.full(size, octet, np.uint8)])[0])


def decompress_tile(geometry: Geometry, data: bytes | None) -> Floats:
    """Return a tile's values by member, row and column, or all NaN for None. Do not write to the result."""
    shape = (geometry.depth, *geometry.tile)
    if data is None:
        return np.full(shape, np.nan, np.float32)
    return decompress_floats(geometry.codec, shape, data)


def decompress_top(geometry: Geometry, data: bytes, rows: int) -> Floats:
    """Return at least this many rows from the top of a tile, as `decompress_tile` would give them.

    zstd works a block at a time, so the rest of a radar tile is left alone if its first block has the rows.
    """
    if len(data) >= _RECURRING_SIZE and geometry.codec == "zstd":
        height, width = geometry.tile
        top_size, tile_size = 4 * rows * width, 4 * height * width
        if top_size <= zstandard.BLOCKSIZE_MAX < tile_size and geometry.depth == 1:
            with suppress(zstandard.ZstdError, ValueError):  # `decompress_tile` will say what is wrong.
                if zstandard.frame_content_size(data) == tile_size:
                    top = _contexts.decompressor.stream_reader(data).read(top_size)
                    return np.frombuffer(top, np.float32).reshape(1, rows, width)
    return decompress_tile(geometry, data)


def decompress_floats(codec: str, shape: tuple[int, ...], data: bytes) -> Floats:
    """Return a chunk's values, or raise StoreError. Do not write to the result, which may be shared."""
    if len(data) < _RECURRING_SIZE:
        return _decompress_floats_cached(codec, shape, data)
    return _decompress_floats(codec, shape, data)


def decompress_each(codec: str, chunks: Sequence[bytes | None], out: Floats) -> None:
    """Write each chunk's values along the first axis of `out`, with NaN for None, or raise StoreError."""
    frames = list(filter(None, chunks))
    if codec == "zstd" and frames and len(frames) == len(chunks):
        with suppress(zstandard.ZstdError):  # The slower way will say what is wrong.
            if set(map(zstandard.frame_content_size, frames)) == {out[0].nbytes}:
                reader = _contexts.decompressor.stream_reader(b"".join(frames), read_across_frames=True)
                if reader.readinto(out.data) == out.nbytes:
                    return
    for values, chunk in zip(out, chunks, strict=True):
        values[...] = np.nan if chunk is None else decompress_floats(codec, values.shape, chunk)


def _decompress_floats(codec: str, shape: tuple[int, ...], data: bytes) -> Floats:
    try:
        if codec == "zstd":
            return decompress(data, "float32", shape)
        from numcodecs import blosc

        values = np.empty(shape, np.float32)
        size, _, total = struct.unpack_from("<3I", data, 4)
        if (size, total) != (values.nbytes, len(data)):
            raise ValueError("it has the wrong size")
        blosc.decompress(data, values)
    except (RuntimeError, ValueError, struct.error) as error:
        raise StoreError(f"a tile is damaged: {error}") from None
    return values


_decompress_floats_cached = lru_cache(maxsize=8)(_decompress_floats)
