"""Access to memory below Numba's arrays."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from jma_kernels.jit import helper
from jma_kernels.types import Floats, Octets, PackingError

SLACK = 8
"""Octets that must follow packed data in its buffer, so that the last load stays inside it."""
MAX_WIDTH = 32
SPLAT = 16
WINDOW = 57
"""Bits of a window that are valid wherever in an octet it starts."""


def payload_bits(data: Octets) -> int:
    """How many bits of `data` are packed data rather than slack."""
    if data.dtype != np.uint8 or data.ndim != 1 or not data.flags.c_contiguous or data.size < SLACK:
        raise TypeError(f"packed data must be contiguous uint8 followed by {SLACK} spare octets")
    return (data.size - SLACK) * 8


def check_rows(data: Octets, sizes: Sequence[int], out: Floats) -> None:
    if out.ndim != 2 or len(out) != len(sizes) or min(sizes) < 0 or 8 * sum(sizes) > payload_bits(data):
        raise ValueError("need the data of each field, and a row of output for it")


def check_width(width: int, what: str) -> None:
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
    """The bits from `position` on, left-aligned in a uint64."""
    octet = np.uint64(position) >> np.uint64(3)
    data[octet + np.uint64(7)]  # optimised away, unless Numba's bounds checking is on
    return load_big_endian(data, octet) << (np.uint64(position) & np.uint64(7))


@helper
def read_bits(data: Octets, position: Any, width: Any) -> Any:
    """Two shifts, as one of 64 is undefined."""
    return np.int64((window(data, position) >> np.uint64(1)) >> np.uint64(63 - width))


@helper
def copy_words(source: Any, read: Any, target: Any, write: Any, count: Any) -> None:
    """For short stretches of 32-bit values, where a vectorised loop would spend its time on the remainder."""
    if count:
        source[np.int64(read) + count - 1], target[np.int64(write) + count - 1]  # as in `window`
        move_words(source, read, target, write, count)


@helper
def splat_word(target: Any, write: Any, word: Any) -> None:
    """Write SPLAT copies of a 32-bit value in one vector store."""
    target[np.uint64(write + SPLAT - 1)]  # as in `window`
    store_copies(target, write, word)
