"""Cutting decoded fields into chunks, ready for compression."""

import numpy as np

from jma_kernels.bits import copy_words
from jma_kernels.jit import kernel
from jma_kernels.types import NAN_WORD, Octets, Words


def cut_tile(fields: Words, top: int, left: int, tile: Words) -> bool:
    """Copy a tile out of `fields` (member, row, column), with NaN past the edges. Is it constant?"""
    members, rows, columns = fields.shape
    if tile.shape[0] != members or tile.size == 0 or not (0 <= top < rows and 0 <= left < columns):
        raise ValueError("the tile lies outside the fields")
    return _cut(fields, top, left, tile)


def split_planes(tile: Words, planes: Octets) -> None:
    """Byte shuffle: `planes[n]` gets the n-th byte of every value."""
    if planes.shape != (4, tile.size):
        raise ValueError("need four planes of the tile's size")
    _split(tile.reshape(-1), planes)


@kernel
def _cut(fields: Words, top: int, left: int, tile: Words) -> bool:
    members, height, width = tile.shape
    rows, columns = fields.shape[1:]
    source, target = fields.reshape(fields.size), tile.reshape(tile.size)
    for member in range(members):
        for row in range(height):
            inside = min(width, columns - left) if top + row < rows else 0
            read = np.uint64((member * rows + top + row) * columns + left)
            write = np.uint64((member * height + row) * width)
            copy_words(source, read, target, write, inside)
            for column in range(np.uint64(inside), np.uint64(width)):
                target[write + column] = NAN_WORD
    for word in target:  # noqa: SIM110 (Numba has no generator expressions)
        if word != target[0]:
            return False
    return True


@kernel
def _split(words: Words, planes: Octets) -> None:
    for index in range(words.size):
        word = words[index]
        planes[0, index] = word
        planes[1, index] = word >> 8
        planes[2, index] = word >> 16
        planes[3, index] = word >> 24
