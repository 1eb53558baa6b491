"""Tell the fields of two deliveries apart by their values.

Two fields that are both at hand are compared bit for bit. To recognise a field later, the history keeps its
mark, which is a short digest of the field's place, precedence and values.
"""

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
    for one_chunk, other_chunk in zip(one, other, strict=True):
        if one_chunk != other_chunk and (among & ~found).any():
            # The values are compared as integers, because NaN is not equal to itself.
            left = decompress_tile(geometry, one_chunk).view(np.uint32)
            right = decompress_tile(geometry, other_chunk).view(np.uint32)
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
    crc = extend(0, row.values.tobytes())
    return _mark(row.variable, row.time, row.lead, *row.position, row.precedence, crc)


def _mark(*parts: object) -> str:
    """Return a short digest of the parts. Histories on disk hold these, so the parts must not change."""
    return hashlib.blake2b(json.dumps(parts).encode(), digest_size=8).hexdigest()
