"""Bitmaps: one bit per grid point, set where the point has a value."""

import numpy as np

from jma_kernels.bits import copy_words
from jma_kernels.jit import kernel
from jma_kernels.types import Floats, Octets, PackingError, Writable, check_output


def spread_values(bitmap: Octets, count: int, out: Floats) -> None:
    """Move the last `count` values of `out` to the points that the bitmap marks, with NaN between."""
    check_output(out)
    if bitmap.size * 8 < out.size:
        raise PackingError(f"the bitmap has {bitmap.size * 8} bits for {out.size} points")
    if not 0 <= count <= out.size or not _spread(bitmap, out.size - count, out):
        raise PackingError(f"the bitmap does not mark exactly {count} points")


@kernel
def _spread(bitmap: Octets, source: int, out: Writable[Floats]) -> int:
    index = 0
    while index < out.size:
        first, octet = index >> 3, np.int64(bitmap[index >> 3])
        if octet == 0 or octet == 255:  # land and sea come in long stretches
            stop = index + 8
            while stop < out.size and bitmap[stop >> 3] == octet:
                stop += 8
            length = min(stop, out.size) - index
            if octet == 0:
                for point in range(np.uint64(index), np.uint64(index + length)):
                    out[point] = np.nan
            elif source + length > out.size:
                return False
            else:
                copy_words(out, source, out, index, length)
                source += length
            index += length
            continue
        while index >> 3 == first and index < out.size:
            if not octet & (128 >> (index & 7)):
                out[np.uint64(index)] = np.nan
            elif source == out.size:
                return False
            else:
                out[np.uint64(index)] = out[np.uint64(source)]
                source += 1
            index += 1
    return source == out.size
