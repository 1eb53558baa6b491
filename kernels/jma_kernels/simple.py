"""Simple packing: GRIB2 template 5.0, and GRIB1."""

from collections.abc import Sequence

import numpy as np

from jma_kernels.bits import SLACK, check_rows, check_width, payload_bits, read_bits
from jma_kernels.jit import helper, kernel
from jma_kernels.types import (
    Doubles,
    Floats,
    Integers,
    Octets,
    PackingError,
    Scaling,
    Writable,
    check_output,
    flat,
)

_COLUMNS = 2


def unpack_simple(data: Octets, width: int, scaling: Scaling, out: Floats) -> None:
    """Fill `out` from integers of `width` bits each."""
    check_output(out)
    unpack_simple_rows(data, [(payload_bits(data) // 8, width, scaling)], out.reshape(1, -1))


def unpack_simple_rows(data: Octets, fields: Sequence[tuple[int, int, Scaling]], out: Floats) -> None:
    """A row of `out` for each (octets, width, scaling). The fields' data lie end to end."""
    check_rows(data, [size for size, _, _ in fields], out)
    for size, width, _ in fields:
        check_width(width, "values")
        if out.shape[1] * width > 8 * size:
            raise PackingError(f"{out.shape[1]} values of {width} bits do not fit in {size} octets")
    table = np.array([field[:_COLUMNS] for field in fields], np.int64)
    factors = np.array([scaling.factors(width) for _, width, scaling in fields])
    _unpack_rows(data, flat(table), flat(factors), flat(out))


@kernel
def _unpack_rows(data: Octets, table: Integers, factors: Doubles, out: Writable[Floats]) -> int:
    rows = table.size // _COLUMNS
    start, count = 0, out.size // rows
    for row in range(rows):
        size, width = table[_COLUMNS * row], table[_COLUMNS * row + 1]
        _unpack(data[start : start + size + SLACK], width, factors[4 * row :], out[row * count :][:count])
        start += size
    return 0


@helper
def _unpack(data: Octets, width: int, factors: Doubles, out: Floats) -> None:
    reference, step, multiplier, divisor = factors[0], factors[1], factors[2], factors[3]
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
