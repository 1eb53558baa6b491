"""Decode each packing in plain Python, straight from its definition. Bad data raises ValueError."""

import itertools
import math

import numpy as np


class Bits:
    def __init__(self, data):
        self.text, self.at = "".join(f"{octet:08b}" for octet in data), 0

    def take(self, width):
        if self.at + width > len(self.text):
            raise ValueError("out of data")
        self.at += width
        return int(self.text[self.at - width : self.at] or "0", 2)

    def take_signed(self, width):
        sign, magnitude = self.take(min(width, 1)), self.take(max(width - 1, 0))
        return -magnitude if sign else magnitude

    def take_padded(self, width, count):
        values = [self.take(width) for _ in range(count)]
        self.take(-self.at % 8)
        return values


def scale(integers, scaling):
    reference, binary, decimal = scaling
    values = (math.nan if x is None else reference + x * 2.0**binary for x in integers)
    return np.array([v / 10**decimal if decimal > 0 else v * 10**-decimal for v in values], np.float32)


def simple(data, width, scaling, count):
    bits = Bits(data)
    return scale([bits.take(width) for _ in range(count)], scaling)


def complex_packing(data, groups, scaling, count):
    bits = Bits(data)
    *firsts, minimum = (
        [bits.take_signed(8 * groups.descriptor_octets) for _ in range(groups.order + 1)]
        if groups.order
        else [0]
    )
    references = bits.take_padded(groups.reference_bits, groups.number)
    widths = [groups.width_reference + w for w in bits.take_padded(groups.width_bits, groups.number)]
    lengths = [
        groups.length_reference + groups.length_increment * n
        for n in bits.take_padded(groups.length_bits, groups.number)
    ]
    lengths[-1] = groups.last_length
    if sum(lengths) != count or max(widths) > 32 or groups.number > count:
        raise ValueError("the groups do not make the field")
    result, known = [], []
    for reference, width, length in zip(references, widths, lengths, strict=True):
        for _ in range(length):
            packed = bits.take(width)
            mark, ones = (packed, 2**width - 1) if width else (reference, 2**groups.reference_bits - 1)
            if mark in (ones, ones - 1)[: groups.missing_management]:
                result.append(None)
                continue
            if len(known) < groups.order:
                known.append(firsts[len(known)])
            else:
                predicted = (
                    0 if groups.order == 0 else known[-1] if groups.order == 1 else 2 * known[-1] - known[-2]
                )
                known.append(predicted + packed + reference + minimum)
            result.append(known[-1])
    return scale(result, scaling)


def run_length(data, width, highest_level, table, count):
    bits, levels, digits = Bits(data), [], itertools.count()
    while (left := len(bits.text) - bits.at) >= width:
        symbol = bits.take(width)
        if len(levels) == count and symbol == 0 and left < 8:
            break
        if symbol <= highest_level:
            if symbol >= len(table):
                raise ValueError("no such level")
            more, level, digits = 1, symbol, itertools.count()
        elif not levels:
            raise ValueError("a digit first")
        else:
            more = (symbol - highest_level - 1) * (2**width - 1 - highest_level) ** next(digits)
        if len(levels) + more > count:
            raise ValueError("too long")
        levels += [level] * more
    if len(levels) < count:
        raise ValueError("too short")
    return table[levels]


def bitmap(octets, values, count):
    marks = [bit == "1" for bit in Bits(octets).text[:count]]
    if len(marks) < count or sum(marks) != len(values):
        raise ValueError("the bitmap does not fit")
    remaining = iter(values)
    return np.array([next(remaining) if mark else math.nan for mark in marks], np.float32)
