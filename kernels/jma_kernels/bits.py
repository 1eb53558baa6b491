"""Access to memory below Numba's arrays: unaligned 64-bit loads, memmove and vector stores."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from jma_kernels.jit import helper
from jma_kernels.types import Octets, PackingError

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


def check_width(width: int, what: str) -> None:
    if not 0 <= width <= MAX_WIDTH:
        raise PackingError(f"{what} are {width} bits wide; at most {MAX_WIDTH} are possible")


def _define_load(_context: Any, data: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        address = builder.bitcast(builder.gep(array.data, [arguments[1]]), ir.IntType(64).as_pointer())
        return builder.bswap(builder.load(address, align=1))

    return types.uint64(data, types.uint64), generate


_load_big_endian = intrinsic(_define_load)


@helper
def window(data: Octets, position: Any) -> Any:
    """The bits from `position` on, left-aligned in a uint64."""
    octet = np.uint64(position) >> np.uint64(3)
    data[octet + np.uint64(7)]  # optimised away, unless Numba's bounds checking is on
    return _load_big_endian(data, octet) << (np.uint64(position) & np.uint64(7))


@helper
def read_bits(data: Octets, position: Any, width: Any) -> Any:
    """Two shifts, as one of 64 is undefined."""
    return np.int64((window(data, position) >> np.uint64(1)) >> np.uint64(63 - width))


def _define_move(_context: Any, source: Any, read: Any, target: Any, write: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        source, target = (
            context.make_array(signature.args[at])(context, builder, arguments[at]).data for at in (0, 2)
        )
        target, source = builder.gep(target, [arguments[3]]), builder.gep(source, [arguments[1]])
        cgutils.raw_memmove(builder, target, source, arguments[4], 4)

    return types.void(source, types.uint64, target, types.uint64, types.uint64), generate


_move = intrinsic(_define_move)


@helper
def copy_words(source: Any, read: Any, target: Any, write: Any, count: Any) -> None:
    """For short stretches of 32-bit values, where a vectorised loop would spend its time on the remainder."""
    if count:
        source[np.int64(read) + count - 1], target[np.int64(write) + count - 1]  # as in `window`
        _move(source, read, target, write, count)


def _define_splat(_context: Any, target: Any, write: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        vector = ir.VectorType(ir.IntType(32), SPLAT)
        single = builder.insert_element(vector(None), arguments[2], ir.IntType(32)(0))
        address = builder.bitcast(builder.gep(array.data, [arguments[1]]), vector.as_pointer())
        builder.store(builder.shuffle_vector(single, single, vector(None)), address, align=4)

    return types.void(target, types.uint64, types.uint32), generate


_splat = intrinsic(_define_splat)


@helper
def splat_word(target: Any, write: Any, word: Any) -> None:
    """Write SPLAT copies of a 32-bit value in one vector store."""
    target[np.uint64(write + SPLAT - 1)]  # as in `window`
    _splat(target, write, word)
