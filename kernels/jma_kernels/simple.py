"""Simple packing: GRIB2 template 5.0, and GRIB1."""

import numpy as np

from jma_kernels.bits import check_width, payload_bits, read_bits
from jma_kernels.jit import kernel
from jma_kernels.types import Floats, Octets, PackingError, Scaling, check_output


def unpack_simple(data: Octets, width: int, scaling: Scaling, out: Floats) -> None:
    """Fill `out` from integers of `width` bits each."""
    check_output(out)
    check_width(width, "values")
    if out.size * width > payload_bits(data):
        raise PackingError(
            f"{out.size} values of {width} bits do not fit in {payload_bits(data) // 8} octets"
        )
    reference, step, multiplier, divisor = scaling.factors(width)
    _unpack(data, width, reference, step, multiplier, divisor, out)


@kernel
def _unpack(
    data: Octets, width: int, reference: float, step: float, multiplier: float, divisor: float, out: Floats
) -> None:
    done = 0
    if width == 12 and multiplier == divisor:  # JMA's usual case, in a shape that LLVM vectorises
        for pair in range(out.size // 2):
            middle = np.int32(data[3 * pair + 1])
            out[2 * pair] = reference + step * np.int32(np.int32(data[3 * pair]) << 4 | middle >> 4)
            out[2 * pair + 1] = reference + step * np.int32((middle & 15) << 8 | data[3 * pair + 2])
        done = out.size // 2 * 2
    for index in range(done, out.size):
        integer = read_bits(data, index * width, width)
        out[np.uint64(index)] = (reference + step * integer) * multiplier / divisor
