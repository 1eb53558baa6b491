"""Decode simple packing, which is GRIB2's template 5.0 and the packing of GRIB1.

The data is one unsigned integer for each value, all of the same width. The headers give the three numbers of
the formula `value = (reference + integer * 2**binary) / 10**decimal`.

For example, take 12 bits, a reference of 2700, a binary scale of -1 and a decimal scale of 1. The octets 00
A0 FF 12 C0 hold three values, and four bits of padding:

    bits   integer   value
    00A         10   (2700 +  10 / 2) / 10 = 270.5
    0FF        255   (2700 + 255 / 2) / 10 = 282.75
    12C        300   (2700 + 300 / 2) / 10 = 285.0

>>> data = np.frombuffer(bytes.fromhex("00 A0 FF 12 C0") + bytes(SLACK), np.uint8)
>>> out = np.empty(3, np.float32)
>>> unpack_simple(data, 12, Scaling(reference=2700.0, binary=-1, decimal=1), out)
>>> out.tolist()
[270.5, 282.75, 285.0]
"""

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
"""The kernel's table has two numbers for each field: its size in octets, and its width."""


def unpack_simple(data: Octets, width: int, scaling: Scaling, out: Floats) -> None:
    """Fill `out` from integers of `width` bits each."""
    check_output(out)
    unpack_simple_rows(data, [(payload_bits(data) // 8, width, scaling)], out.reshape(1, -1))


def unpack_simple_rows(data: Octets, fields: Sequence[tuple[int, int, Scaling]], out: Floats) -> None:
    """Decode several fields, whose data lie end to end, each into its row of `out`.

    Each entry of `fields` gives the size of a field's data in octets, its width and its scaling.
    """
    check_rows(data, [size for size, _, _ in fields], out)
    for size, width, _ in fields:
        check_width(width, "values")
        if out.shape[1] * width > 8 * size:
            raise PackingError(f"{out.shape[1]} values of {width} bits do not fit in {size} octets")
    table = np.array([(size, width) for size, width, _ in fields], np.int64)
    factors = np.array([scaling.factors(width) for _, width, scaling in fields])
    _unpack_rows(data, flat(table), flat(factors), flat(out))


@kernel
def _unpack_rows(data: Octets, table: Integers, factors: Doubles, out: Writable[Floats]) -> int:
    rows = table.size // _COLUMNS
    count = out.size // rows
    start = 0
    for row in range(rows):
        size, width = table[_COLUMNS * row], table[_COLUMNS * row + 1]
        _unpack(data[start : start + size + SLACK], width, factors[4 * row :], out[row * count :][:count])
        start += size
    return 0


@helper
def _unpack(data: Octets, width: int, factors: Doubles, out: Floats) -> None:
    reference, step, multiplier, divisor = factors[0], factors[1], factors[2], factors[3]
    done = 0
    if width == 12 and multiplier == divisor:
        # This is JMA's usual case. Taking two values from every three octets lets LLVM vectorise the loop.
        for pair in range(out.size // 2):
            middle = np.int32(data[3 * pair + 1])
            out[2 * pair] = reference + step * np.int32(np.int32(data[3 * pair]) << 4 | middle >> 4)
            out[2 * pair + 1] = reference + step * np.int32((middle & 15) << 8 | data[3 * pair + 2])
        done = out.size // 2 * 2
    for index in range(done, out.size):
        integer = read_bits(data, index * width, width)
        out[np.uint64(index)] = (reference + step * integer) * multiplier / divisor
