"""GRIB2's data representations. Each packs values into section 5 (from octet 10) and section 7."""

import math
import struct
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from jma_ingest.synthetic.octets import Floats, Integers, bit_string, signed, unsigned


def quantise(scaled: Floats, reference: float, bits: int) -> tuple[int, Integers]:
    """The finest binary scale E that fits `bits`, and X such that scaled = reference + X * 2**E."""
    span = float(scaled.max(initial=reference)) - reference
    if not bits or not span:
        return 0, np.zeros(scaled.size, np.int64)
    exponent = math.ceil(math.log2(span / (2**bits - 1)))
    steps = scaled - reference
    steps *= 2.0**-exponent
    return exponent, np.rint(steps, out=steps).astype(np.int64)


def _scale(values: Floats, bits: int, decimal: int) -> tuple[bytes, Integers]:
    """R, E and D as templates 5.0 to 5.3 begin, and the integers they apply to."""
    scaled = np.multiply(values, 10.0**decimal, dtype=np.float64)
    lowest = float(scaled.min()) if scaled.size else 0.0
    reference = np.float32(lowest)
    if float(reference) > lowest:
        reference = np.nextafter(reference, np.float32(-np.inf))
    exponent, integers = quantise(scaled, float(reference), bits)
    return struct.pack(">f", reference) + signed(exponent, 2) + signed(decimal, 2), integers


@dataclass(frozen=True)
class Simple:
    """Template 5.0. With no bits, every point takes the lowest value."""

    bits: int = 12
    decimal: int = 0

    @property
    def needs_bitmap(self) -> bool:
        return True

    def pack(self, values: Floats) -> tuple[bytes, bytes]:
        scales, integers = _scale(values, self.bits, self.decimal)
        return unsigned(0, 2) + scales + bytes([self.bits, 0]), bit_string(integers, [self.bits])


@dataclass(frozen=True)
class Complex:
    """Template 5.3, or 5.2 when `order` is 0. The defaults are JMA's."""

    order: int = 2
    bits: int = 12  # of the values before differencing
    decimal: int = 0
    group: int = 32
    uneven: bool = False  # lengths vary around `group`, with a length increment and a width reference
    missing: int = 0  # code table 5.5: 0 leaves NaN to a bitmap; 2 writes stretches of both kinds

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
            reference_bits, references, widths, integers = self._groups_with_gaps(integers, absent, starts)
        else:
            references = np.minimum.reduceat(integers, starts)
            integers -= references.repeat(lengths)
            widths = _bit_lengths(np.maximum.reduceat(integers, starts))
            reference_bits = _bits_for(references, 14)

        narrowest = int(widths.min()) if self.uneven and widths.size else 0
        scaled_lengths = (lengths - shortest) // increment
        scaled_lengths[-1:] = 0  # the last group's length is in section 5
        width_bits, length_bits = _bits_for(widths - narrowest, 4), _bits_for(scaled_lengths, 1)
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
            bit_string(integers, widths, lengths),
        ]
        return b"".join(template), b"".join(data)

    def _difference(self, integers: Integers) -> tuple[list[int], Integers]:
        """The first values and the lowest difference; then the differences above it."""
        if not self.order:
            return [], integers
        first = [*integers[: self.order].tolist(), 0, 0][: self.order]
        differences = np.diff(integers, self.order)
        lowest = int(differences.min()) if differences.size else 0
        integers[: self.order] = 0
        np.subtract(differences, lowest, out=integers[self.order :])
        return [*first, lowest], integers

    def _lengths(self, count: int) -> tuple[int, int, Integers]:
        """The reference and increment of the group lengths, and the lengths."""
        shortest, increment = (max(self.group // 4, 1), 3) if self.uneven else (self.group, 1)
        lengths = np.full(count // shortest + 1, shortest)
        if self.uneven:
            lengths += increment * np.random.default_rng(count).integers(
                self.group // 2 + 1, size=lengths.size
            )
        lengths = np.diff(np.minimum(lengths.cumsum(), count), prepend=0)
        return shortest, increment, lengths[lengths > 0]

    def _groups_with_gaps(
        self, integers: Integers, absent: NDArray[np.bool_], starts: Integers
    ) -> tuple[int, Integers, Integers, Integers]:
        """Reference bits, references, widths and values, with the top codes of each width kept for gaps."""
        lengths = np.diff(starts, append=absent.size)
        # 0 is a value; 1 and 2 are the kinds of missing, coded that far below a power of two.
        kinds = absent * (1 + np.arange(absent.size) // 100 % self.missing)
        spread = np.full(absent.size, integers.max(initial=0))
        spread[~absent] = integers
        references = np.minimum.reduceat(spread, starts)
        spread = np.where(absent, 0, spread - references.repeat(lengths))
        highest, kind = np.maximum.reduceat(spread, starts), np.maximum.reduceat(kinds, starts)
        constant = (highest == 0) & (kind == np.minimum.reduceat(kinds, starts))
        widths = np.where(constant, 0, _bit_lengths(highest + self.missing))
        bits = _bits_for(references + self.missing, 14)
        references = np.where(constant & (kind > 0), (1 << bits) - kind, references)
        gaps = np.maximum((1 << widths.repeat(lengths)) - kinds, 0) * (widths.repeat(lengths) > 0)
        return bits, references, widths, np.where(absent, gaps, spread)


@dataclass(frozen=True)
class RunLength:
    """Template 5.200. Level n stands for `levels[n - 1] / 10**decimal`; a value takes the nearest one."""

    levels: tuple[int, ...]
    decimal: int = 0
    bits: int = 8

    @property
    def needs_bitmap(self) -> bool:
        return False

    def pack(self, values: Floats) -> tuple[bytes, bytes]:
        # Runs of equal bits come first, so that only one value of each is looked up.
        starts = _run_starts(values.view(f"i{values.itemsize}"))
        levels = self._nearest(values[starts])
        kept = _run_starts(levels)
        levels, lengths = levels[kept], np.diff(starts[kept], append=values.size)
        highest = int(levels.max())
        base = 2**self.bits - 1 - highest
        if base < 0:
            raise ValueError(f"level {highest} does not fit {self.bits} bits")
        if base < 2:  # no digits are left to count with
            symbols = levels.repeat(lengths)
        else:
            columns, rest = [levels], lengths - 1
            while rest.any():
                columns.append(np.where(rest > 0, rest % base + highest + 1, -1))
                rest //= base
            symbols = np.stack(columns, axis=1)
            symbols = symbols[symbols >= 0]
        template = struct.pack(">HBHH", 200, self.bits, highest, len(self.levels)) + signed(self.decimal)
        return template + b"".join(signed(level, 2) for level in self.levels), bit_string(
            symbols, [self.bits]
        )

    def _nearest(self, values: Floats) -> Integers:
        order = np.argsort(self.levels)
        table = np.array(self.levels)[order] / 10.0**self.decimal
        return np.where(np.isnan(values), 0, order[np.searchsorted((table[1:] + table[:-1]) / 2, values)] + 1)


Packing = Simple | Complex | RunLength


def _run_starts(values: Integers) -> Integers:
    return np.append(0, np.flatnonzero(values[1:] != values[:-1]) + 1)


def _bit_lengths(values: Integers) -> Integers:
    return np.asarray(np.frexp(values)[1], np.int64)


def _bits_for(values: Integers, at_least: int) -> int:
    return max(at_least, int(values.max(initial=0)).bit_length())
