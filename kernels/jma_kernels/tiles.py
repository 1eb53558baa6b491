"""Cutting decoded fields into chunks, ready for compression."""

import numpy as np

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
    first = fields[0, top, left]
    differences = np.uint32(0)
    for member in range(members):
        for row in range(height):
            inside = min(width, fields.shape[2] - left) if top + row < fields.shape[1] else 0
            for column in range(np.uint64(inside)):
                word = fields[member, np.uint64(top + row), np.uint64(left) + column]
                tile[member, row, column] = word
                differences = np.uint32(differences | (word ^ first))
            for column in range(np.uint64(inside), np.uint64(width)):
                tile[member, row, column] = NAN_WORD
                differences = np.uint32(differences | (NAN_WORD ^ first))
    return bool(differences == 0)


@kernel
def _split(words: Words, planes: Octets) -> None:
    for index in range(words.size):
        word = words[index]
        planes[0, index] = word
        planes[1, index] = word >> 8
        planes[2, index] = word >> 16
        planes[3, index] = word >> 24
