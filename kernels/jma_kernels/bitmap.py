"""Bitmaps: one bit per grid point, set where the point has a value."""

import numpy as np

from jma_kernels.jit import kernel
from jma_kernels.types import Floats, Octets, PackingError, check_output


def spread_values(bitmap: Octets, count: int, out: Floats) -> None:
    """Move the last `count` values of `out` to the points that the bitmap marks, with NaN between."""
    check_output(out)
    if bitmap.size * 8 < out.size:
        raise PackingError(f"the bitmap has {bitmap.size * 8} bits for {out.size} points")
    if not 0 <= count <= out.size or not _spread(bitmap, out.size - count, out):
        raise PackingError(f"the bitmap does not mark exactly {count} points")


@kernel
def _spread(bitmap: Octets, source: int, out: Floats) -> bool:
    for start in range(0, out.size, 8):
        octet = bitmap[start >> 3]
        if octet == 255 and source + 8 <= out.size and start <= source:
            for offset in range(8):
                out[np.uint64(start + offset)] = out[np.uint64(source + offset)]
            source += 8
            continue
        for index in range(start, min(start + 8, out.size)):
            if octet & (128 >> (index & 7)):
                if source == out.size:
                    return False
                out[np.uint64(index)] = out[np.uint64(source)]
                source += 1
            else:
                out[np.uint64(index)] = np.nan
    return source == out.size
