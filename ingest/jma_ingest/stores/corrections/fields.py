"""Telling the fields of two deliveries apart by their values."""

import hashlib
import json
import math

import numpy as np
from google_crc32c import extend
from numpy.typing import NDArray

from jma_ingest.stores.writing.update import RowUpdate, ShardUpdate
from jma_ingest.zarr_io.compression import decompress_tile
from jma_ingest.zarr_io.geometry import Geometry
from jma_ingest.zarr_io.shard import Chunks


def on_level(geometry: Geometry, chunks: Chunks, level: int) -> Chunks:
    """Return those of a shard's chunks that hold one of its levels."""
    count = math.prod(geometry.tiles)
    return chunks[level * count : (level + 1) * count]


def differing_members(
    geometry: Geometry, one: Chunks, other: Chunks, among: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    """Say which of some members differ in any bit, given two versions of one level's chunks."""
    found = np.zeros_like(among)
    for pair in zip(one, other, strict=True):
        if pair[0] != pair[1] and (among & ~found).any():
            left, right = (decompress_tile(geometry, chunk).view(np.uint32) for chunk in pair)
            found |= among & (left != right).any(axis=(1, 2))
    return found


def level_marks(geometry: Geometry, shard: ShardUpdate, level: int, chunks: Chunks) -> list[str]:
    """Return a mark for each member on one level of a shard. `chunks` are those of that level."""
    crcs = [0] * geometry.depth
    for chunk in chunks:
        tile = decompress_tile(geometry, chunk)
        crcs = [extend(crc, values.tobytes()) for crc, values in zip(crcs, tile, strict=True)]
    precedences = shard.precedences[level].tolist()
    return [_mark(*shard.slot, level, member, precedences[member], crc) for member, crc in enumerate(crcs)]


def row_mark(row: RowUpdate) -> str:
    """Return the mark of a row of guidance."""
    return _mark(
        row.variable, row.time, row.lead, *row.position, row.precedence, extend(0, row.values.tobytes())
    )


def _mark(*parts: object) -> str:
    """A mark is a short text that stands for a field's place, stamp and values."""
    return hashlib.blake2b(json.dumps(parts).encode(), digest_size=8).hexdigest()
