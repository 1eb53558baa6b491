"""Read integers of any width from packed data. The kernels' other raw memory access is here too.

GRIB packs integers end to end, highest bit first, with no regard for the edges of octets. The reader does not
loop over bits. It loads the eight octets that start with the integer's first as one number, shifts left to
drop the bits before the integer, and shifts right to drop those after it. A load near the end reaches past
the data, which is why `SLACK` spare octets must follow.

For example, this is how the 7 bits at position 13 of the octets 0F B5 3C are read:

    the data                         00001111 10110101 00111100
    load from octet 13 // 8 = 1      10110101 00111100 ...
    shift left by 13 % 8 = 5         10100111 100...
    keep the highest 7 bits          1010011, which is 83

>>> data = np.frombuffer(bytes.fromhex("0F B5 3C") + bytes(SLACK), np.uint8)
>>> int(read_bits(data, position=13, width=7))
83

Throughout the kernels, indices are cast to `np.uint64`. That spares Numba its test for a negative index.
"""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from jma_kernels.jit import helper
from jma_kernels.types import Floats, Octets, PackingError

SLACK = 8
"""Packed data must be followed by this many octets in its buffer, so that the last load stays inside it."""
MAX_WIDTH = 32
SPLAT = 16
"""One vector store writes this many 32-bit values."""
WINDOW = 57
"""A `window` has at least this many valid bits, wherever in an octet it starts."""


def payload_bits(data: Octets) -> int:
    """Return how many bits of `data` are packed data rather than slack."""
    if data.dtype != np.uint8 or data.ndim != 1 or not data.flags.c_contiguous or data.size < SLACK:
        raise TypeError(f"packed data must be contiguous uint8 followed by {SLACK} spare octets")
    return (data.size - SLACK) * 8


def check_rows(data: Octets, sizes: Sequence[int], out: Floats) -> None:
    """Raise ValueError unless `data` holds fields of these sizes, and `out` has a row for each."""
    if out.ndim != 2 or len(out) != len(sizes) or min(sizes) < 0 or 8 * sum(sizes) > payload_bits(data):
        raise ValueError("need the data of each field, and a row of output for it")


def check_width(width: int, what: str) -> None:
    """Raise PackingError if integers of this width cannot be read. `what` names them in the message."""
    if not 0 <= width <= MAX_WIDTH:
        raise PackingError(f"{what} are {width} bits wide; at most {MAX_WIDTH} are possible")


# The next four are the primitives. In a compiled kernel, `intrinsics.py` puts machine instructions in their
# place. The Python here says what they do, and runs under NUMBA_DISABLE_JIT=1.
def load_big_endian(data: Octets, offset: Any) -> Any:
    return np.uint64(int.from_bytes(data[int(offset) :][:8].tobytes()))


def move_words(source: Any, read: Any, target: Any, write: Any, count: Any) -> None:
    target[int(write) :][:count] = source[int(read) :][:count]


def store_copies(target: Any, write: Any, word: Any) -> None:
    target[write:][:SPLAT] = word


def pread(file: int, target: Octets, write: Any, size: Any, offset: Any) -> int:
    try:
        data = os.pread(file, size, offset)
    except OSError:
        return -1
    target[write:][: len(data)] = np.frombuffer(data, np.uint8)
    return len(data)


@helper
def window(data: Octets, position: Any) -> Any:
    """Return the bits from `position` on, left-aligned in a uint64."""
    octet = np.uint64(position) >> np.uint64(3)
    # The read lets Numba's bounds checking see the last octet of the load. Otherwise it is optimised away.
    data[octet + np.uint64(7)]
    return load_big_endian(data, octet) << (np.uint64(position) & np.uint64(7))


@helper
def read_bits(data: Octets, position: Any, width: Any) -> Any:
    """Return the unsigned integer of `width` bits that starts at bit `position`."""
    # The shift is made in two steps, because a width of 0 would need a shift by 64, which is undefined.
    return np.int64((window(data, position) >> np.uint64(1)) >> np.uint64(63 - width))


@helper
def copy_words(source: Any, read: Any, target: Any, write: Any, count: Any) -> None:
    """Copy `count` 32-bit values from `source[read:]` to `target[write:]`. The two may overlap.

    This suits short stretches, on which a vectorised loop would spend its time on the remainder.
    """
    if count:
        # These two reads are only for Numba's bounds checking, as in `window`.
        source[np.int64(read) + count - 1]
        target[np.int64(write) + count - 1]
        move_words(source, read, target, write, count)


@helper
def splat_word(target: Any, write: Any, word: Any) -> None:
    """Write SPLAT copies of a 32-bit value in one vector store."""
    target[np.uint64(write + SPLAT - 1)]  # This read is only for Numba's bounds checking, as in `window`.
    store_copies(target, write, word)
