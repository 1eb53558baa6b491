"""Decode JMA's run-length packing with level values, which is GRIB2's template 5.200.

The data is a sequence of symbols of one width. A symbol up to the highest level is a level, and stands for
one point, whose value is in a table. Level 0 means that the value is missing. Any larger symbols that follow
are the digits of the number of further points at that level, with the lowest digit first.

For example, take symbols of 8 bits and a highest level of 3. The symbols 4 to 255 are then the digits 0 to
251, so the base is 252. With the table NaN, 0.0, 0.5, 2.5, these seven octets hold 305 points:

    octets     level   digits   points                    value   ends at
    00 06      0       2        1 + 2            =   3    NaN       3
    02         2                1                =   1    0.5       4
    01 33 05   1       47, 1    1 + 47 + 1 * 252 = 300    0.0     304
    03         3                1                =   1    2.5     305

>>> from jma_kernels.bits import SLACK
>>> data = np.frombuffer(bytes.fromhex("00 06 02 01 33 05 03") + bytes(SLACK), np.uint8)
>>> table = np.array([np.nan, 0.0, 0.5, 2.5], np.float32)
>>> runs = read_runs(data, width=8, highest_level=3, table=table, points=305)
>>> runs.ends.tolist()
[3, 4, 304, 305]
>>> out = np.empty(305, np.float32)
>>> fill_runs(runs, out)
>>> out[:6].tolist(), out[-2:].tolist()
([nan, nan, nan, 0.5, 0.0, 0.0], [0.0, 2.5])

Reading the runs and filling the points are separate steps, because `Tiles` can tell from the runs alone which
tiles are constant. Those need never be filled.
"""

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
    """A run is a stretch of points with one value. Neighbours differ, and the last ends with the field."""

    values: Words
    ends: Indices


# The kernel returns these in place of a count of runs, so they are negative.
_NO_FIRST_LEVEL, _NO_SUCH_LEVEL, _TOO_MANY, _TOO_FEW = -1, -2, -3, -4
_FAULTS = {
    _NO_FIRST_LEVEL: "the data starts with a run length instead of a level",
    _NO_SUCH_LEVEL: "a level is beyond the end of the level table",
    _TOO_MANY: "the runs hold more points than the grid has",
    _TOO_FEW: "the runs hold fewer points than the grid has",
}


def read_runs(data: Octets, width: int, highest_level: int, table: Floats, points: int) -> Runs:
    """Return the runs that the symbols describe. `table[level]` is a level's value, level 0 included."""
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
        raise PackingError(_FAULTS[count])
    return Runs(runs.values[:count], runs.ends[:count])


def fill_runs(runs: Runs, out: Floats) -> None:
    """Write each run's value to all of its points in `out`."""
    check_output(out)
    if out.size != _points(runs):
        raise ValueError(f"the runs do not cover {out.size} points")
    _fill(runs.values, runs.ends, out.view(np.uint32))


class Tiles:
    """A field's runs are cut into tiles, which are numbered row by row.

    `shape` gives the height and the width of a tile.
    """

    def __init__(self, runs: Runs, columns: int, shape: tuple[int, int]) -> None:
        height, width = shape
        if min(columns, height, width) <= 0 or columns % width or _points(runs) % (height * columns):
            raise ValueError("the tiles do not make up the field")
        self._runs = runs
        self._columns = columns
        self._shape = shape
        count = _points(runs) // (height * width)
        self._first_runs = np.empty(count * height, np.int32)
        constants = np.empty(count, np.int64)
        _survey(runs.values, runs.ends, columns // width, height, width, self._first_runs, constants)
        self.constants: list[int] = constants.tolist()
        """Each tile has the bits of its only value here, or VARIES if it has several."""

    def paint(self, numbers: Sequence[int], out: Words) -> None:
        """Write the tiles with these numbers into `out`, whose axes are tile, row and column."""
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
    """Fill `values` and `ends`, and return the number of runs, or the negative number of a fault.

    Levels and digits alternate unpredictably, so masks choose between them rather than branches. `if_digit`
    is all ones for a digit and zero for a level. So `1 + ((x - 1) & if_digit)` is x for a digit, and 1 for a
    level.
    """
    radix = (1 << width) - 1 - highest_level
    count = 0
    filled: Any = 0
    weight: Any = 0  # A digit of 1 in the next place stands for this many points.
    previous: Any = -1
    for place in range(bits // width):
        position = place * width
        symbol = np.int64(data[np.uint64(place)]) if width == 8 else read_bits(data, position, width)
        if_digit = (highest_level - symbol) >> 63
        level = symbol & ~if_digit
        digit = symbol - highest_level - 1
        filled += 1 + ((digit * weight - 1) & if_digit)
        if (filled > points) | (filled == 0) | (level >= table.size):
            if filled > points:  # That is a fault, unless the symbol is the zeros that pad the last octet.
                return count if symbol == 0 and bits - position < 8 else _TOO_MANY
            return _NO_FIRST_LEVEL if filled == 0 else _NO_SUCH_LEVEL
        weight = 1 + ((weight * radix - 1) & if_digit)
        if weight > points:
            weight = points  # Otherwise endless digits would overflow it.
        value = (np.int64(table[np.uint64(level)]) & ~if_digit) | (previous & if_digit)
        count += 1 if value != previous else 0  # A digit, or a level of the same value, extends the last run.
        values[np.uint64(count - 1)] = value
        ends[np.uint64(count - 1)] = filled
        previous = value
    return count if filled == points else _TOO_FEW


@helper
def _write_run(out: Words, start: Any, stop: Any, value: Any) -> None:
    """Write `value` to `out[start:stop]`, and perhaps to a few points after it.

    Most runs are short, and take one vector store. The next run overwrites what that puts past their end.
    """
    if stop - start <= SPLAT <= out.size - start:
        splat_word(out, start, value)
    else:
        for index in range(np.uint64(start), np.uint64(stop)):
            out[index] = value


@kernel
def _fill(values: Words, ends: Indices, out: Writable[Words]) -> int:
    start = 0
    for run in range(values.size):
        _write_run(out, start, ends[run], values[run])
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
    """Find the run in which each row of each tile starts, and the value of each tile that is constant.

    A band is one row of tiles, and has `across` of them.
    """
    run = np.uint64(0)
    for band in range(constants.size // across):
        for row in range(height):
            for column in range(across):
                tile = band * across + column
                left = ((band * height + row) * across + column) * width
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
    """Write the chosen tiles into `out`, one after another."""
    across = columns // width
    area = height * width
    for number in range(chosen.size):
        tile = chosen[number]
        canvas = out[number * area :][:area]
        corner = tile // across * height * columns + tile % across * width
        for row in range(height):
            run = np.uint64(first_runs[tile * height + row])
            left = corner + row * columns
            shift = row * width - left  # An index into the field, plus this, is one into the canvas.
            done = left
            while ends[run] < left + width:
                _write_run(canvas, done + shift, ends[run] + shift, values[run])
                done = ends[run]
                run += np.uint64(1)
            _write_run(canvas, done + shift, left + width + shift, values[run])
    return 0
