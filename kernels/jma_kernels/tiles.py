"""Cut decoded fields into tiles, and prepare those for compression.

A tile is the same rectangle of each member's field, and becomes one chunk of a store. It compresses better
once its bytes are shuffled into four planes, where plane n holds the n-th byte of every value.
"""

from typing import Any

import numpy as np

from jma_kernels.bits import copy_words
from jma_kernels.jit import helper, kernel
from jma_kernels.types import NAN_WORD, Octets, Words, Writable, flat


def cut_tile(fields: Words, top: int, left: int, tile: Words) -> bool:
    """Copy a tile out of `fields`, with NaN past their edges, and tell whether it is constant.

    The axes of both arrays are member, row and column.
    """
    members, rows, columns = fields.shape
    if tile.shape[0] != members or tile.size == 0 or not (0 <= top < rows and 0 <= left < columns):
        raise ValueError("the tile lies outside the fields")
    _, height, width = tile.shape
    return bool(_cut(flat(fields), rows, columns, top, left, height, width, flat(tile)))


def split_tile_row(fields: Words, top: int, shape: tuple[int, int], planes: Octets) -> list[list[bool]]:
    """Do the work of `cut_tile` and `split_planes` in one pass, for a whole row of tiles.

    The axes of `planes` are tile, plane and value. Return, for each tile, which of its planes are constant.
    """
    members, rows, columns = fields.shape
    height, width = shape
    across = (columns + width - 1) // width
    if planes.shape != (across, 4, members * height * width) or planes.size == 0 or not 0 <= top < rows:
        raise ValueError("the tiles do not span the fields")
    piece = np.empty(height * width, np.uint32)
    varying = np.zeros(across, np.uint32)
    _split_row(flat(fields), rows, columns, top, width, piece, flat(planes), varying)
    return list(map(_constant_planes, varying.tolist()))


def split_planes(tile: Words, planes: Octets) -> list[bool]:
    """Put the n-th byte of every value into `planes[n]`, and return which planes are constant."""
    if planes.shape != (4, tile.size) or tile.size == 0:
        raise ValueError("need four planes of the tile's size")
    return _constant_planes(_split(flat(tile), flat(planes)))


def _constant_planes(varying: int) -> list[bool]:
    """Return which planes are constant, given the bits in which a tile's values differ."""
    return [(varying >> shift) & 255 == 0 for shift in (0, 8, 16, 24)]


@helper
def _copy_out(field: Words, columns: int, top: int, left: int, width: int, piece: Words) -> None:
    """Copy one member's share of a tile into `piece`, with NaN past the field's edges."""
    for row in range(piece.size // width):
        read = np.uint64((top + row) * columns + left)
        write = np.uint64(row * width)
        inside = min(width, columns - left) if read < np.uint64(field.size) else 0
        copy_words(field, read, piece, write, inside)
        for column in range(np.uint64(inside), np.uint64(width)):
            piece[write + column] = NAN_WORD


@helper
def _shuffle(words: Words, first: Any, planes: Octets, stride: int) -> Any:
    """Split words into planes `stride` apart, and return the bits in which any differs from `first`."""
    low, second, third, high = planes, planes[stride:], planes[2 * stride :], planes[3 * stride :]
    varying = np.uint32(0)
    for index in range(np.uint64(words.size)):
        word = words[index]
        varying = np.uint32(varying | (word ^ first))
        low[index], second[index] = word & 255, word >> 8 & 255
        third[index], high[index] = word >> 16 & 255, word >> 24
    return varying


@kernel
def _cut(
    fields: Words,
    rows: int,
    columns: int,
    top: int,
    left: int,
    height: int,
    width: int,
    tile: Writable[Words],
) -> int:
    points = rows * columns
    area = height * width
    for member in range(tile.size // area):
        _copy_out(fields[member * points :][:points], columns, top, left, width, tile[member * area :][:area])
    for index in range(tile.size):  # noqa: SIM110 (Numba has no generator expressions)
        if tile[index] != tile[0]:
            return False
    return True


@kernel
def _split(words: Words, planes: Writable[Octets]) -> int:
    return int(_shuffle(words, words[0], planes, words.size))


@kernel
def _split_row(
    fields: Words,
    rows: int,
    columns: int,
    top: int,
    width: int,
    piece: Writable[Words],
    planes: Writable[Octets],
    varying: Writable[Words],
) -> int:
    """Work member by member, so that each field is fetched from memory once, and in order."""
    points = rows * columns
    plane_size = planes.size // (4 * varying.size)
    for member in range(fields.size // points):
        for tile in range(varying.size):
            _copy_out(fields[member * points :][:points], columns, top, tile * width, width, piece)
            first = fields[top * columns + tile * width]
            start = 4 * plane_size * tile + member * piece.size
            varying[tile] |= _shuffle(piece, first, planes[start:], plane_size)
    return 0
