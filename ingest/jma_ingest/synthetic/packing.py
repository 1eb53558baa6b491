"""Pack values in GRIB2's data representations.

Each class has a `pack` method, which returns the content of section 5 from octet 10 on, and that of section
7. Its `needs_bitmap` says whether missing values must be taken out by a bitmap first.
"""

import math
import struct
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jma_ingest.synthetic.octets import Floats, Integers, bit_string, signed, unsigned


def quantise(scaled: Floats, reference: float, bits: int) -> tuple[int, Integers]:
    """Return the finest binary scale E that fits `bits`, and X such that scaled = reference + X * 2**E."""
    span = float(scaled.max(initial=reference)) - reference
    if not bits or not span:
        return 0, np.zeros(scaled.size, np.int64)
    exponent = math.ceil(math.log2(span / (2**bits - 1)))
    steps = scaled - reference
    steps *= 2.0**-exponent
    return exponent, np.rint(steps, out=steps).astype(np.int64)


def _scale(values: Floats, bits: int, decimal: int) -> tuple[bytes, Integers]:
    """Return the octets of R, E and D, with which templates 5.0 to 5.3 begin, and the integers X.

    A value is (R + X * 2**E) / 10**D. R is rounded down to a float32, so that no X is negative.
    """
    scaled = np.multiply(values, 10.0**decimal, dtype=np.float64)
    lowest = float(scaled.min()) if scaled.size else 0.0
    reference = np.float32(lowest)
    if float(reference) > lowest:
        reference = np.nextafter(reference, np.float32(-np.inf))
    exponent, integers = quantise(scaled, float(reference), bits)
    return struct.pack(">f", reference) + signed(exponent, 2) + signed(decimal, 2), integers


@dataclass(frozen=True)
class Simple:
    """Simple packing is template 5.0. With no bits, every point takes the lowest value."""

    bits: int = 12
    decimal: int = 0

    @property
    def needs_bitmap(self) -> bool:
        return True

    def pack(self, values: Floats) -> tuple[bytes, bytes]:
        scales, integers = _scale(values, self.bits, self.decimal)
        return unsigned(0, 2) + scales + bytes([self.bits, 0]), bit_string(integers, [self.bits])


class _Groups(NamedTuple):
    """Complex packing stores each group as a reference, and offsets from it that have the group's width."""

    reference_bits: int
    references: Integers
    widths: Integers
    offsets: Integers


class _GroupLengths(NamedTuple):
    """Each group but the last is as long as `shortest` plus a multiple of `increment`."""

    shortest: int
    increment: int
    lengths: Integers


@dataclass(frozen=True)
class Complex:
    """Complex packing is template 5.3, or 5.2 when `order` is 0. The defaults are JMA's.

    The values are scaled to integers, differenced `order` times, and cut into groups. Each group stores its
    lowest number, and the rest in as few bits as they need: 7, 9, 8 become the reference 7 and the offsets
    0, 2, 1 in two bits each.
    """

    order: int = 2
    bits: int = 12
    """The values have this many bits before they are differenced."""
    decimal: int = 0
    group: int = 32
    uneven: bool = False
    """If this is true, lengths vary around `group`, and a length increment and a width reference are used."""
    missing: int = 0
    """`missing` follows code table 5.5. With 0, NaN is left to a bitmap; 2 writes both kinds of gap."""

    @property
    def needs_bitmap(self) -> bool:
        return not self.missing

    def pack(self, values: Floats) -> tuple[bytes, bytes]:
        absent = np.isnan(values)
        scales, integers = _scale(values[~absent] if self.missing else values, self.bits, self.decimal)
        descriptors, integers = self._difference(integers)
        shortest, increment, lengths = self._lengths(values.size)
        starts = lengths.cumsum() - lengths
        if self.missing:
            groups = self._groups_with_gaps(integers, absent, starts)
        else:
            groups = _groups_without_gaps(integers, starts, lengths)
        reference_bits, references, widths, offsets = groups

        narrowest = int(widths.min()) if self.uneven and widths.size else 0
        scaled_lengths = (lengths - shortest) // increment
        scaled_lengths[-1:] = 0  # The last group's length is in section 5.
        width_bits = _bits_for(widths - narrowest, 4)
        length_bits = _bits_for(scaled_lengths, 1)
        octets = max(2, max(map(abs, descriptors), default=0).bit_length() // 8 + 1)
        template = [
            unsigned(3 if self.order else 2, 2) + scales + bytes([reference_bits, 0, 1, self.missing]),
            unsigned(None, 8) + unsigned(lengths.size, 4) + bytes([narrowest, width_bits]),
            unsigned(shortest, 4) + unsigned(increment) + unsigned(int(lengths[-1:].sum()), 4),
            bytes([length_bits, self.order, octets] if self.order else [length_bits]),
        ]
        data = [
            *(signed(descriptor, octets) for descriptor in descriptors),
            bit_string(references, [reference_bits]),
            bit_string(widths - narrowest, [width_bits]),
            bit_string(scaled_lengths, [length_bits]),
            bit_string(offsets, widths, lengths),
        ]
        return b"".join(template), b"".join(data)

    def _difference(self, integers: Integers) -> tuple[list[int], Integers]:
        """Return the descriptors, and the differences less the lowest one, which overwrite `integers`.

        The descriptors are the first `order` values, followed by the lowest difference.
        """
        if not self.order:
            return [], integers
        first = [*integers[: self.order].tolist(), 0, 0][: self.order]
        differences = np.diff(integers, self.order)
        lowest = int(differences.min()) if differences.size else 0
        integers[: self.order] = 0
        np.subtract(differences, lowest, out=integers[self.order :])
        return [*first, lowest], integers

    def _lengths(self, count: int) -> _GroupLengths:
        """Cut `count` values into groups."""
        shortest, increment = (max(self.group // 4, 1), 3) if self.uneven else (self.group, 1)
        lengths = np.full(count // shortest + 1, shortest)
        if self.uneven:
            steps = np.random.default_rng(count).integers(self.group // 2 + 1, size=lengths.size)
            lengths += increment * steps
        lengths = np.diff(np.minimum(lengths.cumsum(), count), prepend=0)
        return _GroupLengths(shortest, increment, lengths[lengths > 0])

    def _groups_with_gaps(self, integers: Integers, absent: NDArray[np.bool_], starts: Integers) -> _Groups:
        """Return groups in which the highest codes of each width stand for missing values."""
        lengths = np.diff(starts, append=absent.size)
        # Kind 0 is a value. Kinds 1 and 2 are missing, and are coded that far below a power of two. Where
        # both are used, they alternate every 100 points.
        kinds = np.where(absent, 1 + np.arange(absent.size) // 100 % self.missing, 0)
        # Gaps are filled with the highest value, so that they do not lower their group's reference.
        filled = np.full(absent.size, integers.max(initial=0))
        filled[~absent] = integers
        references = np.minimum.reduceat(filled, starts)
        offsets = np.where(absent, 0, filled - references.repeat(lengths))

        highest = np.maximum.reduceat(offsets, starts)
        group_kinds = np.maximum.reduceat(kinds, starts)
        is_constant = (highest == 0) & (group_kinds == np.minimum.reduceat(kinds, starts))
        widths = np.where(is_constant, 0, _bit_lengths(highest + self.missing))
        # A group that is one kind of gap throughout has no width, and says so in its reference.
        bits = _bits_for(references + self.missing, 14)
        references = np.where(is_constant & (group_kinds > 0), (1 << bits) - group_kinds, references)
        point_widths = widths.repeat(lengths)
        gap_codes = np.where(point_widths > 0, np.maximum((1 << point_widths) - kinds, 0), 0)
        return _Groups(bits, references, widths, np.where(absent, gap_codes, offsets))


def _groups_without_gaps(integers: Integers, starts: Integers, lengths: Integers) -> _Groups:
    """Return the groups of values that are all present. The offsets overwrite `integers`."""
    references = np.minimum.reduceat(integers, starts)
    integers -= references.repeat(lengths)
    widths = _bit_lengths(np.maximum.reduceat(integers, starts))
    return _Groups(_bits_for(references, 14), references, widths, integers)


@dataclass(frozen=True)
class RunLength:
    """Run-length packing is template 5.200, in which each value takes the nearest level of a table.

    Level n stands for `levels[n - 1] / 10**decimal`, and level 0 for a missing value. Each run is written as
    its level, followed by the digits of its length less one, lowest first. The digits are the symbols above
    the highest level in use. With 4 bits and a highest level of 10, the symbols 11 to 15 are digits in base
    5, so a run of eight 3s is written as 3, 13, 12, because 7 = 2 + 1 * 5.
    """

    levels: tuple[int, ...]
    decimal: int = 0
    bits: int = 8

    @property
    def needs_bitmap(self) -> bool:
        return False

    def pack(self, values: Floats) -> tuple[bytes, bytes]:
        # Find the runs of identical values first, so that only one value of each is looked up.
        starts = _run_starts(values.view(f"i{values.itemsize}"))
        levels = self._nearest(values[starts])
        kept = _run_starts(levels)
        lengths = np.diff(starts[kept], append=values.size)
        highest = int(levels.max())
        symbols = self._symbols(levels[kept], lengths, highest)
        template = struct.pack(">HBHH", 200, self.bits, highest, len(self.levels)) + signed(self.decimal)
        table = b"".join(signed(level, 2) for level in self.levels)
        return template + table, bit_string(symbols, [self.bits])

    def _symbols(self, levels: Integers, lengths: Integers, highest: int) -> Integers:
        """Return the level of each run, followed by the digits of its length."""
        base = 2**self.bits - 1 - highest
        if base < 0:
            raise ValueError(f"level {highest} does not fit {self.bits} bits")
        if base < 2:  # No digits are left to count with.
            return levels.repeat(lengths)
        # Build a table with a row for each run, in which -1 pads the runs that have fewer digits.
        columns = [levels]
        rest = lengths - 1
        while rest.any():
            columns.append(np.where(rest > 0, rest % base + highest + 1, -1))
            rest //= base
        symbols = np.stack(columns, axis=1)
        return symbols[symbols >= 0]

    def _nearest(self, values: Floats) -> Integers:
        """Return the level that is nearest to each value, or 0 for NaN."""
        order = np.argsort(self.levels)
        table = np.array(self.levels)[order] / 10.0**self.decimal
        midpoints = (table[1:] + table[:-1]) / 2
        return np.where(np.isnan(values), 0, order[np.searchsorted(midpoints, values)] + 1)


Packing = Simple | Complex | RunLength


def _run_starts(values: Integers) -> Integers:
    return np.append(0, np.flatnonzero(values[1:] != values[:-1]) + 1)


def _bit_lengths(values: Integers) -> Integers:
    return np.asarray(np.frexp(values)[1], np.int64)


def _bits_for(values: Integers, at_least: int) -> int:
    return max(at_least, int(values.max(initial=0)).bit_length())
