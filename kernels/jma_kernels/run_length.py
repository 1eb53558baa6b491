"""JMA's run-length packing with level values: GRIB2 template 5.200."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jma_kernels.bits import SPLAT, check_width, payload_bits, read_bits, splat_word
from jma_kernels.jit import helper, kernel
from jma_kernels.types import Floats, Integers, Octets, PackingError, Words, Writable, check_output, flat

Indices = NDArray[np.int32]
VARIES = -1


class Runs(NamedTuple):
    """A field as runs. Neighbours differ in value, and the last run ends with the field."""

    values: Words
    ends: Indices


_FAULTS = (
    "the data starts with a run length instead of a level",
    "a level is beyond the end of the level table",
    "the runs hold more points than the grid has",
    "the runs hold fewer points than the grid has",
)


def read_runs(data: Octets, width: int, highest_level: int, table: Floats, points: int) -> Runs:
    """Parse the symbols. `table[level]` is a level's value, level 0 included."""
    check_output(table)
    check_width(width, "symbols")
    if width == 0:
        raise PackingError("symbols are 0 bits wide")
    if not 0 <= points < 2**30:
        raise ValueError(f"cannot index {points} points")
    bits = payload_bits(data)
    most = min(bits // width, points)
    runs = Runs(np.empty(most, np.uint32), np.empty(most, np.int32))
    count = _parse(data, bits, width, highest_level, table.view(np.uint32), points, runs.values, runs.ends)
    if count < 0:
        raise PackingError(_FAULTS[-count - 1])
    return Runs(runs.values[:count], runs.ends[:count])


def fill_runs(runs: Runs, out: Floats) -> None:
    check_output(out)
    if out.size != _points(runs):
        raise ValueError(f"the runs do not cover {out.size} points")
    _fill(runs.values, runs.ends, out.view(np.uint32))


class Tiles:
    """A field's runs, cut into tiles of (height, width), which are numbered row by row."""

    def __init__(self, runs: Runs, columns: int, shape: tuple[int, int]) -> None:
        height, width = shape
        if min(columns, height, width) <= 0 or columns % width or _points(runs) % (height * columns):
            raise ValueError("the tiles do not make up the field")
        self._runs, self._columns, self._shape = runs, columns, shape
        count = _points(runs) // (height * width)
        self._first_runs, constants = np.empty(count * height, np.int32), np.empty(count, np.int64)
        _survey(runs.values, runs.ends, columns // width, height, width, self._first_runs, constants)
        self.constants: list[int] = constants.tolist()
        """Each tile's one value, or VARIES."""

    def paint(self, numbers: Sequence[int], out: Words) -> None:
        """Into (tile, row, column)."""
        is_outside = min(numbers, default=0) < 0 or max(numbers, default=0) >= len(self.constants)
        if is_outside or out.shape != (len(numbers), *self._shape):
            raise ValueError("the tiles lie outside the field")
        chosen = np.array(numbers, np.int64)
        _paint(*self._runs, self._first_runs, chosen, self._columns, *self._shape, flat(out))


def _points(runs: Runs) -> int:
    return runs.ends.item(-1) if runs.ends.size else 0


@kernel
def _parse(
    data: Octets,
    bits: int,
    width: int,
    highest_level: int,
    table: Words,
    points: int,
    values: Writable[Words],
    ends: Writable[Indices],
) -> int:
    """Returns the number of runs, or minus the number of the fault."""
    radix = (1 << width) - 1 - highest_level
    count = 0
    filled: Any = 0
    weight: Any = 0
    previous: Any = -1
    for place in range(bits // width):
        position = place * width
        symbol = np.int64(data[np.uint64(place)]) if width == 8 else read_bits(data, position, width)
        # Levels and digits alternate unpredictably, so masks do the choosing rather than branches.
        if_digit = (highest_level - symbol) >> 63
        level = symbol & ~if_digit
        filled += 1 + (((symbol - highest_level - 1) * weight - 1) & if_digit)
        if (filled > points) | (filled == 0) | (level >= table.size):
            if filled > points:  # too much, unless it is the zeros that pad the last octet
                return count if symbol == 0 and bits - position < 8 else -3
            return -1 if filled == 0 else -2
        weight = 1 + ((weight * radix - 1) & if_digit)
        if weight > points:
            weight = points  # or endless digits would overflow it
        value = (np.int64(table[np.uint64(level)]) & ~if_digit) | (previous & if_digit)
        count += value != previous
        values[np.uint64(count - 1)], ends[np.uint64(count - 1)] = value, filled
        previous = value
    return count if filled == points else -4


@helper
def _set(out: Words, start: Any, stop: Any, value: Any) -> None:
    """Most runs are short, and take one store. What it writes past their end, the next run mends."""
    if stop - start <= SPLAT <= out.size - start:
        splat_word(out, start, value)
    else:
        for index in range(np.uint64(start), np.uint64(stop)):
            out[index] = value


@kernel
def _fill(values: Words, ends: Indices, out: Writable[Words]) -> int:
    start = 0
    for run in range(values.size):
        _set(out, start, ends[run], values[run])
        start = ends[run]
    return 0


@kernel
def _survey(
    values: Words,
    ends: Indices,
    across: int,
    height: int,
    width: int,
    first_runs: Writable[Indices],
    constants: Writable[Integers],
) -> int:
    """Finds the run in which each row of each tile starts."""
    run = np.uint64(0)
    for band in range(constants.size // across):
        for row in range(height):
            for column in range(across):
                tile, left = band * across + column, ((band * height + row) * across + column) * width
                while ends[run] <= left:
                    run += np.uint64(1)
                first_runs[tile * height + row] = run
                if row == 0:
                    constants[tile] = values[run]
                if ends[run] < left + width or values[run] != constants[tile]:
                    constants[tile] = VARIES
    return 0


@kernel
def _paint(
    values: Words,
    ends: Indices,
    first_runs: Indices,
    chosen: Integers,
    columns: int,
    height: int,
    width: int,
    out: Writable[Words],
) -> int:
    across, area = columns // width, height * width
    for number in range(chosen.size):
        tile, canvas = chosen[number], out[number * area :][:area]
        corner = tile // across * height * columns + tile % across * width
        for row in range(height):
            run, left = np.uint64(first_runs[tile * height + row]), corner + row * columns
            shift, done = row * width - left, left
            while ends[run] < left + width:
                _set(canvas, done + shift, ends[run] + shift, values[run])
                done = ends[run]
                run += np.uint64(1)
            _set(canvas, done + shift, left + width + shift, values[run])
    return 0
