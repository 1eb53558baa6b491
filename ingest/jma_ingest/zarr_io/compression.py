"""The bytes of one chunk, in the codecs that the metadata names."""

import math
import struct
import threading
from collections.abc import Sequence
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
"""Bytes, or a view of zstandard's that saves copying them."""

_BLOSC_HEADER = struct.Struct("<4B4I")
_SHUFFLED_ZSTD, _UNSPLIT = 0x81, 0x10
_CONSTANT_SIZE = 100  # chunks of one value, such as those without rain, come again and again
_SMALLEST_TILE, _LARGEST_TILE = 2**18, 2**19  # bytes
_SMALLEST_SPLIT = 128  # below this, Blosc's readers expect one stream


class _Contexts(threading.local):
    """A zstd context is costly to make and cannot be shared between threads."""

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
    if values.dtype == object:
        strings = [text.encode() for text in values]
        encoded = b"".join(
            [struct.pack("<I", len(strings)), *(struct.pack("<I", len(s)) + s for s in strings)]
        )
        return _contexts.compressor.compress(encoded)
    return _contexts.compressor.compress(np.ascontiguousarray(values).data)


def zstd_frames(tiles: Words) -> list[bytes]:
    """One for each along the first dimension."""
    is_tile = _SMALLEST_TILE < tiles[0].nbytes <= _LARGEST_TILE
    compressor = _contexts.tile_compressor if is_tile else _contexts.compressor
    return list(map(bytes, _compress_each(compressor, list(tiles))))


def _compress_each(compressor: zstandard.ZstdCompressor, arrays: list[Any]) -> list[Buffer]:
    """In one call where zstandard's build allows: each takes the GIL back, and often has to wait for it."""
    if len(arrays) < 2 or "multi_compress_to_buffer" not in zstandard.backend_features:
        return list(map(compressor.compress, arrays))
    frames = compressor.multi_compress_to_buffer(arrays)
    return [frames[number] for number in range(len(arrays))]


def decompress(data: bytes, dtype: str, shape: Sequence[int]) -> NDArray[Any]:
    size = np.dtype(dtype).itemsize * math.prod(shape)
    try:
        if zstandard.frame_content_size(data) not in (size, -1):
            raise ValueError("it has the wrong size")
        return np.frombuffer(_contexts.decompressor.decompress(data, size), dtype).reshape(shape)
    except (zstandard.ZstdError, ValueError) as error:
        raise ValueError(f"the chunk cannot be decompressed: {error}") from None


def unpacked(data: bytes) -> bytes | None:
    """Whatever its size; None if it is damaged."""
    try:
        return _contexts.decompressor.decompressobj().decompress(data)
    except zstandard.ZstdError:
        return None


def blosc_frames(tiles: Octets, constant: Sequence[Sequence[bool]]) -> list[bytes]:
    """For each of (tile, plane, value), a Blosc frame of one block, with each plane as a stream of its own.

    Blosc's own writer runs the planes together under zstd, which is both slower and larger.
    """
    count, _, size = tiles.shape
    if size < _SMALLEST_SPLIT:
        return [
            _blosc_frame(4 * size, [stream], _UNSPLIT) for stream in _streams(list(tiles.reshape(count, -1)))
        ]
    planes = list(zip(tiles.reshape(-1, size), chain.from_iterable(constant), strict=True))
    varying = iter(_streams([plane for plane, is_constant in planes if not is_constant]))
    streams = [
        _constant_stream(size, plane.item(0)) if is_constant else next(varying)
        for plane, is_constant in planes
    ]
    return [_blosc_frame(4 * size, streams[first : first + 4]) for first in range(0, len(streams), 4)]


def _blosc_frame(size: int, streams: list[Buffer], flags: int = 0) -> bytes:
    parts = [part for stream in streams for part in (len(stream).to_bytes(4, "little"), stream)]
    total = _BLOSC_HEADER.size + sum(map(len, parts))
    header = _BLOSC_HEADER.pack(2, 1, _SHUFFLED_ZSTD | flags, 4, size, size, total, _BLOSC_HEADER.size)
    return b"".join([header, *parts])


def _streams(planes: list[Octets]) -> list[Buffer]:
    """One that does not shrink is kept as it is, which Blosc knows by its length."""
    pairs = zip(planes, _compress_each(_contexts.plane_compressor, planes), strict=True)
    return [packed if len(packed) < plane.size else plane.tobytes() for plane, packed in pairs]


@lru_cache(maxsize=256)
def _constant_stream(size: int, octet: int) -> bytes:
    return bytes(_streams([np.full(size, octet, np.uint8)])[0])


def decompress_tile(geometry: Geometry, data: bytes | None) -> Floats:
    """(member, row, column). Not to be written to."""
    shape = (geometry.depth, *geometry.tile)
    return (
        np.full(shape, np.nan, np.float32) if data is None else decompress_floats(geometry.codec, shape, data)
    )


def decompress_floats(codec: str, shape: tuple[int, ...], data: bytes) -> Floats:
    """Not to be written to."""
    return (_remembered if len(data) < _CONSTANT_SIZE else _decompress_floats)(codec, shape, data)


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


_remembered = lru_cache(maxsize=4)(_decompress_floats)
