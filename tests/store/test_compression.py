"""Chunks are what standard codecs read, however many are compressed in one call."""

import numpy as np
import pytest
import zstandard
from numcodecs import blosc, zstd

from jma_ingest.zarr_io.compression import compress_blosc_tiles, compress_zstd_tiles
from jma_kernels.tiles import split_planes


@pytest.mark.parametrize("size", [5, 127, 128, 240 * 320])
def test_in_one_call_or_one_by_one(size, monkeypatch):
    random = np.random.default_rng(size)
    masks = np.array([[0], [0xFF], [0x0300FF00], [0xFFFFFFFF]], np.uint32)
    tiles = random.integers(0, 2**32, (4, size), np.uint32) & masks | np.uint32(0x40000000)
    planes = np.empty((4, 4, size), np.uint8)
    constant = list(map(split_planes, tiles, planes))
    together = compress_zstd_tiles(tiles), compress_blosc_tiles(planes, constant)
    for codec, frames in zip((zstd, blosc), together, strict=True):
        assert [bytes(codec.decompress(frame)) for frame in frames] == [tile.tobytes() for tile in tiles]
    monkeypatch.setattr(zstandard, "backend_features", set())
    assert compress_zstd_tiles(tiles) == together[0]
    assert compress_blosc_tiles(planes, constant) == together[1]
