"""Apply a GRIB bitmap, which has one bit for each grid point, set if the point has a value.

Only those points' values are packed. For example, take a grid of ten points and the bitmap B0 40. The highest
bit of an octet comes first, and the six bits that are left over mean nothing:

    point    0    1    2    3    4    5    6    7    8    9
    bit      1    0    1    1    0    0    0    0    0    1
    value  1.5  NaN  2.5  3.5  NaN  NaN  NaN  NaN  NaN  4.5

The caller decodes the four values into the end of the output. From there each moves towards the start or
stays where it is, so none is overwritten before it is read, and no second array is needed.

>>> out = np.zeros(10, np.float32)
>>> out[-4:] = [1.5, 2.5, 3.5, 4.5]
>>> spread_values(np.array([0xB0, 0x40], np.uint8), 4, out)
>>> out.tolist()
[1.5, nan, 2.5, 3.5, nan, nan, nan, nan, nan, 4.5]
"""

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
    """Spread the values that start at `out[source]`, and tell whether the bitmap marks just that many."""
    index = 0
    while index < out.size:
        octet_number = index >> 3
        octet = np.int64(bitmap[octet_number])
        # Land and sea come in long stretches, so successive empty or full octets are handled in one step.
        if octet == 0 or octet == 255:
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
        # An octet with both kinds of point is handled bit by bit.
        while index >> 3 == octet_number and index < out.size:
            if not octet & (128 >> (index & 7)):
                out[np.uint64(index)] = np.nan
            elif source == out.size:
                return False
            else:
                out[np.uint64(index)] = out[np.uint64(source)]
                source += 1
            index += 1
    return source == out.size
