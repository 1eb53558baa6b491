"""Complex packing, with and without spatial differencing: GRIB2 templates 5.2 and 5.3."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jma_kernels.bits import MAX_WIDTH, SLACK, WINDOW, check_rows, check_width, payload_bits, read_bits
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


class Groups(NamedTuple):
    """Section 5's description of the groups."""

    reference_bits: int
    missing_management: int
    number: int
    width_reference: int
    width_bits: int
    length_reference: int
    length_increment: int
    last_length: int
    length_bits: int
    order: int = 0
    descriptor_octets: int = 0


_BLOCK = 1024
_COLUMNS = len(Groups._fields)
_MISSING = -(2**63)
_DESCRIPTIONS_CUT, _TOO_WIDE, _TOO_MANY, _VALUES_CUT, _TOO_FEW = range(1, 6)
_FAULTS = {
    _DESCRIPTIONS_CUT: "the group descriptions run past the end of the data",
    _TOO_WIDE: f"a group is more than {MAX_WIDTH} bits wide",
    _TOO_MANY: "the groups hold more values than the field has",
    _VALUES_CUT: "the groups' values run past the end of the data",
    _TOO_FEW: "the groups hold fewer values than the field has",
}


def unpack_complex(data: Octets, groups: Groups, scaling: Scaling, out: Floats) -> None:
    """Fill `out`, with NaN where the data marks a value as missing."""
    check_output(out)
    unpack_complex_rows(data, [(payload_bits(data) // 8, groups, scaling)], out.reshape(1, -1))


def unpack_complex_rows(data: Octets, fields: Sequence[tuple[int, Groups, Scaling]], out: Floats) -> None:
    """A row of `out` for each (octets, groups, scaling). The fields' data lie end to end."""
    check_rows(data, sizes := [size for size, _, _ in fields], out)
    if count := out.shape[1]:
        table = np.frombuffer(b"".join([_checked(groups, count) for _, groups, _ in fields]), np.int64)
        factors = np.array([scaling.factors(groups.number and MAX_WIDTH) for _, groups, scaling in fields])
        block = np.empty(_BLOCK, np.int64)
        if fault := _unpack_rows(data, np.array(sizes), table, flat(factors), block, flat(out)):
            raise PackingError(_FAULTS[fault])


@lru_cache(maxsize=64)
def _checked(groups: Groups, count: int) -> bytes:
    """Its row of the kernel's table."""
    if groups.number:
        check_width(max(groups.reference_bits, groups.width_bits, groups.length_bits), "group descriptions")
        check_width(groups.descriptor_octets * 8, "the first values")
        if groups.order > 2 or groups.missing_management > 2 or min(groups) < 0:
            raise PackingError(f"no such differencing or missing-value management: {groups}")
        if groups.number > count:
            raise PackingError(f"{groups.number} groups for {count} values")
    return np.array(groups, np.int64).tobytes()


@kernel
def _unpack_rows(
    data: Octets,
    sizes: Integers,
    table: Integers,
    factors: Doubles,
    block: Writable[Integers],
    out: Writable[Floats],
) -> int:
    """Returns 0, or the number of the fault."""
    start, count = 0, out.size // sizes.size
    for row in range(sizes.size):
        own, values = data[start : start + sizes[row] + SLACK], out[row * count :][:count]
        fault = _unpack(own, table[_COLUMNS * row :], factors[4 * row :], block, values)
        if fault:
            return fault
        start += sizes[row]
    return 0


@helper
def _read_signed(data: Octets, position: int, width: int) -> int:
    if width == 0:
        return 0
    magnitude: int = read_bits(data, position + 1, width - 1)
    return -magnitude if read_bits(data, position, 1) else magnitude


@helper
def _whole_octets(bits: int) -> int:
    return (bits + 7) // 8 * 8


@helper
def _scale(block: Integers, factors: Doubles, out: Floats, start: int, stop: int) -> None:
    reference, step, multiplier, divisor = factors[0], factors[1], factors[2], factors[3]
    for index in range(stop - start):
        value = reference + step * block[index]
        if multiplier != divisor:
            value = value * multiplier / divisor
        out[np.uint64(start + index)] = np.nan if block[index] == _MISSING else value


@helper
def _unpack(data: Octets, groups: Integers, factors: Doubles, block: Integers, out: Floats) -> int:
    reference_bits, missing_kinds, number, width_reference = groups[0], groups[1], groups[2], groups[3]
    width_bits, length_reference, length_increment, last_length = groups[4], groups[5], groups[6], groups[7]
    length_bits, order, descriptor_octets = groups[8], groups[9], groups[10]
    if number == 0:
        for index in range(out.size):
            out[index] = (factors[0] + 0.0) * factors[2] / factors[3]
        return 0

    end = 8 * (data.size - SLACK)
    descriptor = descriptor_octets * 8
    references = (order + 1) * descriptor if order else 0
    widths = references + _whole_octets(number * reference_bits)
    lengths = widths + _whole_octets(number * width_bits)
    position = lengths + _whole_octets(number * length_bits)
    if position > end:
        return _DESCRIPTIONS_CUT
    first = _read_signed(data, 0, descriptor) if order else 0
    second = _read_signed(data, descriptor, descriptor) if order == 2 else 0
    minimum = _read_signed(data, order * descriptor, descriptor) if order else 0

    # Integers are gathered in a block and scaled afterwards, in a loop that runs on vectors.
    value = slope = seen = index = scaled = 0
    for group in range(number):
        base = read_bits(data, references + group * reference_bits, reference_bits)
        width = width_reference + read_bits(data, widths + group * width_bits, width_bits)
        length = length_reference + length_increment * read_bits(
            data, lengths + group * length_bits, length_bits
        )
        stop = index + (last_length if group == number - 1 else length)
        if width > MAX_WIDTH:
            return _TOO_WIDE
        if stop > out.size:
            return _TOO_MANY
        if position + (stop - index) * width > end:
            return _VALUES_CUT

        offset, mask = base + minimum, (1 << width) - 1
        while index < stop:
            if index - scaled > _BLOCK - 4:
                _scale(block, factors, out, scaled, index)
                scaled = index
            quads = min(stop - index, _BLOCK + scaled - index) // 4
            if quads and seen == 2 and missing_kinds == 0 and 4 * width <= WINDOW:  # JMA's usual case
                for _ in range(quads):
                    bits = read_bits(data, position, 4 * width)
                    for lane in range(4):
                        slope += (bits >> (3 - lane) * width & mask) + offset
                        value += slope
                        block[np.uint64(index - scaled + lane)] = value
                    position += 4 * width
                    index += 4
                continue

            integer = read_bits(data, position, width)
            # All ones marks a missing value, and one less the second kind. A group of no width is
            # missing as a whole if its reference is such a mark.
            missing = (mask - integer if width else (1 << reference_bits) - 1 - base) < missing_kinds
            if missing:
                pass
            elif seen < order:
                value, slope = (second, second - first) if seen else (first, 0)
                seen += 1
            elif order == 2:
                slope += integer + offset
                value += slope
            else:
                value = (value if order else 0) + integer + offset
            block[np.uint64(index - scaled)] = _MISSING if missing else value
            position += width
            index += 1
    _scale(block, factors, out, scaled, index)
    return 0 if index == out.size else _TOO_FEW
