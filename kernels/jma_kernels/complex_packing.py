"""Decode complex packing (GRIB2 template 5.2), also with spatial differencing (5.3).

Complex packing cuts a field's integers into groups. Each group has a reference, and stores only what each
integer adds to it, in as few bits as that takes. Spatial differencing first makes the integers small. At
order 1 each is replaced by its difference from the one before, and at order 2 by the change in that
difference. The least of the results is subtracted from all of them, so that none is negative.

For example, these seven octets hold seven values, in two groups, at order 2. Each part is padded to a whole
octet. Section 5 says that the first three numbers take an octet each, and the groups' descriptions 4 bits.

    64 67   The first two integers are 100 and 103.
    82      The minimum is -2, since the highest bit is the sign.
    30      The groups' references are 3 and 0.
    10      Their widths are 1 and 0 bits.
    10      The first group's length is 3 + 1, where 3 is from section 5. That also gives the last, as 3.
    20      The first group holds the bits 0, 0, 1, 0. The second has no width, so it holds only zeros.

The first two packed numbers only keep the places of the first two integers. The others are summed twice:

    packed                          0      0     1     0     0     0     0
    plus the group's reference                   4     3     0     0     0
    plus the minimum                             2     1    -2    -2    -2
    summed into the slope                  3     5     6     4     2     0
    summed into the integer       100    103   108   114   118   120   120
    scaled, as 200 + integer / 2  250  251.5   254   257   259   260   260

>>> data = np.frombuffer(bytes.fromhex("64 67 82 30 10 10 20") + bytes(SLACK), np.uint8)
>>> groups = Groups(
...     number=2, order=2, descriptor_octets=1, missing_management=0,
...     reference_bits=4, width_bits=4, width_reference=0,
...     length_bits=4, length_reference=3, length_increment=1, last_length=3,
... )
>>> out = np.empty(7, np.float32)
>>> unpack_complex(data, groups, Scaling(reference=200.0, binary=-1, decimal=0), out)
>>> out.tolist()
[250.0, 251.5, 254.0, 257.0, 259.0, 260.0, 260.0]
"""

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
    """Section 5 describes a field's groups with these numbers."""

    reference_bits: int
    missing_management: int
    """The data can mark this many kinds of missing value: 0, 1 or 2."""
    number: int
    width_reference: int
    width_bits: int
    length_reference: int
    length_increment: int
    last_length: int
    length_bits: int
    order: int = 0
    """The order of spatial differencing is 1 or 2, or 0 if there is none."""
    descriptor_octets: int = 0
    """Each of the first integers takes this many octets, and so does the minimum."""


class _Parts(NamedTuple):
    """The parts of a field's data start at these positions, which are counted in bits."""

    references: int
    widths: int
    lengths: int
    values: int


class _Descriptors(NamedTuple):
    """The descriptors open the data of a differenced field. Those that its order does not need are 0."""

    first: int
    second: int
    minimum: int


class _Group(NamedTuple):
    reference: int
    width: int
    length: int


class _Sums(NamedTuple):
    """Running sums undo the differencing."""

    integer: int
    slope: int
    firsts_used: int
    """The descriptors have supplied this many of the first integers, which is at most the order."""


_BUFFER_SIZE = 1024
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
    """Decode several fields, whose data lie end to end, each into its row of `out`.

    Each entry of `fields` gives the size of a field's data in octets, its groups and its scaling.
    """
    sizes = [size for size, _, _ in fields]
    check_rows(data, sizes, out)
    count = out.shape[1]
    if count == 0:
        return
    table = np.frombuffer(b"".join([_checked_table_row(groups, count) for _, groups, _ in fields]), np.int64)
    # A field without groups is constant, so it has no integers that could overflow.
    factors = np.array([scaling.factors(MAX_WIDTH if groups.number else 0) for _, groups, scaling in fields])
    buffer = np.empty(_BUFFER_SIZE, np.int64)
    if fault := _unpack_rows(data, np.array(sizes), table, flat(factors), buffer, flat(out)):
        raise PackingError(_FAULTS[fault])


@lru_cache(maxsize=64)
def _checked_table_row(groups: Groups, count: int) -> bytes:
    """Check the groups of a field of `count` values, and return them as a row of the kernel's table."""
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
    buffer: Writable[Integers],
    out: Writable[Floats],
) -> int:
    """Decode each field in turn. Return 0, or the number of the first fault."""
    count = out.size // sizes.size
    start = 0
    for row in range(sizes.size):
        packed = data[start : start + sizes[row] + SLACK]
        groups = _groups_in(table[_COLUMNS * row :])
        fault = _unpack(packed, groups, factors[4 * row :], buffer, out[row * count :][:count])
        if fault:
            return fault
        start += sizes[row]
    return 0


@helper
def _groups_in(row: Integers) -> Groups:
    return Groups(row[0], row[1], row[2], row[3], row[4], row[5], row[6], row[7], row[8], row[9], row[10])


@helper
def _unpack(data: Octets, groups: Groups, factors: Doubles, buffer: Integers, out: Floats) -> int:
    """Decode one field. Return 0, or the number of the fault.

    The integers are gathered in `buffer` and scaled a bufferful at a time, in a loop that runs on vectors.
    """
    if groups.number == 0:
        _fill_with_reference(factors, out)
        return 0
    end = 8 * (data.size - SLACK)
    parts = _locate_parts(groups)
    if parts.values > end:
        return _DESCRIPTIONS_CUT
    descriptors = _read_descriptors(data, groups)

    sums = _Sums(0, 0, 0)
    position = parts.values
    index = 0  # `index` counts the integers that have been decoded.
    scaled = 0  # `scaled` counts those that have reached `out`. The others are in the buffer.
    for number in range(groups.number):
        group = _read_group(data, groups, parts, number)
        stop = index + group.length
        if group.width > MAX_WIDTH:
            return _TOO_WIDE
        if stop > out.size:
            return _TOO_MANY
        if position + group.length * group.width > end:
            return _VALUES_CUT

        offset = group.reference + descriptors.minimum
        while index < stop:
            if index - scaled > _BUFFER_SIZE - 4:
                _scale(buffer, factors, out, scaled, index)
                scaled = index
            # Take as much of the group as the buffer has room for.
            count = min(stop - index, _BUFFER_SIZE + scaled - index)
            if count >= 4 and _can_read_in_fours(groups, group, sums):
                for _ in range(count // 4):
                    sums = _decode_four(data, position, group.width, offset, sums, buffer, index - scaled)
                    position += 4 * group.width
                    index += 4
                continue

            if sums.firsts_used < groups.order:
                count = 1  # Once the first integers are past, the rest of the group may go in fours.
            for _ in range(count):
                packed = read_bits(data, position, group.width)
                if _is_missing(packed, groups, group):
                    buffer[np.uint64(index - scaled)] = _MISSING
                else:
                    sums = _undo_differencing(packed + offset, groups.order, descriptors, sums)
                    buffer[np.uint64(index - scaled)] = sums.integer
                position += group.width
                index += 1
    _scale(buffer, factors, out, scaled, index)
    return 0 if index == out.size else _TOO_FEW


@helper
def _fill_with_reference(factors: Doubles, out: Floats) -> None:
    reference, multiplier, divisor = factors[0], factors[2], factors[3]
    for index in range(out.size):
        out[index] = (reference + 0.0) * multiplier / divisor  # Adding 0.0 turns -0.0 into 0.0.


@helper
def _locate_parts(groups: Groups) -> _Parts:
    references = (groups.order + 1) * 8 * groups.descriptor_octets if groups.order else 0
    widths = references + _padded_to_octets(groups.number * groups.reference_bits)
    lengths = widths + _padded_to_octets(groups.number * groups.width_bits)
    values = lengths + _padded_to_octets(groups.number * groups.length_bits)
    return _Parts(references, widths, lengths, values)


@helper
def _padded_to_octets(bits: int) -> int:
    return (bits + 7) // 8 * 8


@helper
def _read_descriptors(data: Octets, groups: Groups) -> _Descriptors:
    width = 8 * groups.descriptor_octets
    first = _read_signed(data, 0, width) if groups.order else 0
    second = _read_signed(data, width, width) if groups.order == 2 else 0
    minimum = _read_signed(data, groups.order * width, width) if groups.order else 0
    return _Descriptors(first, second, minimum)


@helper
def _read_signed(data: Octets, position: int, width: int) -> int:
    """Read an integer whose first bit is its sign, and whose other bits are its magnitude."""
    if width == 0:
        return 0
    magnitude: int = read_bits(data, position + 1, width - 1)
    return -magnitude if read_bits(data, position, 1) else magnitude


@helper
def _read_group(data: Octets, groups: Groups, parts: _Parts, number: int) -> _Group:
    reference = read_bits(data, parts.references + number * groups.reference_bits, groups.reference_bits)
    extra_width = read_bits(data, parts.widths + number * groups.width_bits, groups.width_bits)
    increments = read_bits(data, parts.lengths + number * groups.length_bits, groups.length_bits)
    length = groups.length_reference + groups.length_increment * increments
    if number == groups.number - 1:
        length = groups.last_length
    return _Group(reference, groups.width_reference + extra_width, length)


@helper
def _can_read_in_fours(groups: Groups, group: _Group, sums: _Sums) -> bool:
    """Tell whether this is JMA's usual case: order 2, nothing missing, and four numbers to a load."""
    return sums.firsts_used == 2 and groups.missing_management == 0 and 4 * group.width <= WINDOW


@helper
def _decode_four(
    data: Octets, position: int, width: int, offset: int, sums: _Sums, buffer: Integers, write: int
) -> _Sums:
    """Decode four integers at order 2 into `buffer[write:]`, and return the sums after them."""
    bits = read_bits(data, position, 4 * width)
    mask = (1 << width) - 1
    integer, slope = sums.integer, sums.slope
    for lane in range(4):
        packed = (bits >> ((3 - lane) * width)) & mask
        slope += packed + offset
        integer += slope
        buffer[np.uint64(write + lane)] = integer
    return _Sums(integer, slope, sums.firsts_used)


@helper
def _is_missing(packed: int, groups: Groups, group: _Group) -> bool:
    """Tell whether a packed number marks a missing value.

    All ones marks the first kind of missing value, and one less marks the second. A group of no width is
    missing as a whole if its reference is such a mark.
    """
    if group.width:
        below_all_ones = (1 << group.width) - 1 - packed
    else:
        below_all_ones = (1 << groups.reference_bits) - 1 - group.reference
    return below_all_ones < groups.missing_management


@helper
def _undo_differencing(difference: int, order: int, descriptors: _Descriptors, sums: _Sums) -> _Sums:
    """Return the sums after one more value. At order 0, `difference` is the integer itself."""
    if sums.firsts_used < order:
        if sums.firsts_used == 0:
            return _Sums(descriptors.first, 0, 1)
        return _Sums(descriptors.second, descriptors.second - descriptors.first, 2)
    if order == 2:
        slope = sums.slope + difference
        return _Sums(sums.integer + slope, slope, sums.firsts_used)
    previous = sums.integer if order == 1 else 0
    return _Sums(previous + difference, sums.slope, sums.firsts_used)


@helper
def _scale(buffer: Integers, factors: Doubles, out: Floats, start: int, stop: int) -> None:
    """Turn the integers at the start of `buffer` into the values of `out[start:stop]`."""
    reference, step, multiplier, divisor = factors[0], factors[1], factors[2], factors[3]
    for index in range(stop - start):
        value = reference + step * buffer[index]
        if multiplier != divisor:
            value = value * multiplier / divisor
        out[np.uint64(start + index)] = np.nan if buffer[index] == _MISSING else value
