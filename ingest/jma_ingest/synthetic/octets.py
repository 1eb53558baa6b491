"""Encode numbers as GRIB does: big-endian, with a sign bit, and all ones for a missing one."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jma_kernels.jit import kernel
from jma_kernels.types import Words, Writable

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.int64]


def unsigned(value: int | None, size: int = 1) -> bytes:
    return b"\xff" * size if value is None else value.to_bytes(size)


def signed(value: int | None, size: int = 1) -> bytes:
    if value is None:
        return unsigned(None, size)
    sign = 1 << (8 * size - 1)
    if abs(value) >= sign:
        raise OverflowError(f"{value} does not fit {size} octets")
    return (sign | abs(value)).to_bytes(size) if value < 0 else value.to_bytes(size)


def bit_string(
    values: Integers, widths: Integers | Sequence[int], lengths: Integers | Sequence[int] | None = None
) -> bytes:
    """Pack groups of values one after another, each group in its own width, and pad to a whole octet.

    `lengths` says how many values each group has. By default all values are one group.
    """
    widths = np.asarray(widths, np.int64)
    lengths = np.asarray([values.size] if lengths is None else lengths, np.int64)
    if lengths.sum() != values.size or widths.max(initial=0) > 32:
        raise ValueError("groups must cover the values and be at most 32 bits wide")
    size = (int(widths @ lengths) + 7) // 8
    words = np.zeros(size // 4 + 1, np.uint32)
    _fill_words(np.asarray(values, np.int64).ravel(), widths.ravel(), lengths.ravel(), words)
    return words.astype(">u4").tobytes()[:size]


@kernel
def _fill_words(values: Integers, widths: Integers, lengths: Integers, words: Writable[Words]) -> int:
    """Shift the values into 32-bit words. The lowest `held` bits of `pending` are still to be written."""
    pending = held = start = written = 0
    for group in range(widths.size):
        width = widths[group]
        for value in values[start : start + lengths[group]]:
            pending = pending << width | value
            held += width
            if held >= 32:
                held -= 32
                words[written] = pending >> held & 0xFFFFFFFF
                written += 1
        start += lengths[group]
    words[written] = pending << (32 - held) & 0xFFFFFFFF
    return 0
