"""Work out where the cells that a read asks for lie in a store's chunks."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from jma_ingest.grids import Window

Indices = NDArray[np.intp]


class Part(NamedTuple):
    """A part is what one chunk gives to a region. `row` and `column` place that chunk among the others."""

    row: int
    column: int
    inside: tuple[Any, ...]
    """Indexing the chunk's rows and columns with `inside` picks the part's cells."""
    outside: tuple[Any, ...]
    """Indexing the region with `outside` gives the places where those cells go."""

    @property
    def rows_reached(self) -> int:
        """Return the number of the chunk's rows from its top down to the part's lowest cell."""
        rows = self.inside[0]
        return int(rows.stop if isinstance(rows, slice) else rows.max() + 1)

    def strips(self) -> list[tuple[tuple[Any, ...], tuple[Any, ...]]]:
        """Return an `inside` and an `outside` index for each stretch of neighbouring cells in a grid row.

        Over many times, slices copy far quicker than single cells. A rectangle's part is returned whole.
        """
        if len(self.outside) > 1:
            return [(self.inside, self.outside)]
        rows, columns = self.inside
        (places,) = self.outside
        breaks = np.flatnonzero((np.diff(rows) != 0) | (np.diff(columns) != 1) | (np.diff(places) != 1)) + 1
        return [
            (
                (rows[first], slice(columns[first], columns[stop - 1] + 1)),
                (slice(places[first], places[stop - 1] + 1),),
            )
            for first, stop in pairwise([0, *breaks.tolist(), places.size])
        ]


class Region(Protocol):
    """A region is the set of cells that a read asks for. It is either a `Rectangle` or single `Cells`."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def parts(self, height: int, width: int) -> list[Part]:
        """Return a part for each chunk that the region touches, if chunks have this size."""


class Rectangle(NamedTuple):
    """A rectangle has a cell wherever one of its grid rows crosses one of its columns."""

    rows: Indices
    columns: Indices

    @classmethod
    def of(cls, window: Window) -> "Rectangle":
        return cls(window.top + np.arange(window.rows), window.left + np.arange(window.columns))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.rows.size, self.columns.size

    def parts(self, height: int, width: int) -> list[Part]:
        down = _split_among_chunks(self.rows, height)
        across = _split_among_chunks(self.columns, width)
        return [
            Part(row, column, _crossed(rows_in, columns_in), _crossed(rows_out, columns_out))
            for row, rows_in, rows_out in down
            for column, columns_in, columns_out in across
        ]


class Cells(NamedTuple):
    """The cells are picked one by one: the nth is in the nth of `rows` and the nth of `columns`."""

    rows: Indices
    columns: Indices

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.rows.size,)

    def parts(self, height: int, width: int) -> list[Part]:
        across = int(self.columns.max(initial=0)) // width + 1
        return [
            Part(
                chunk // across,
                chunk % across,
                (self.rows[places] % height, self.columns[places] % width),
                (places,),
            )
            for chunk, places in groups(self.rows // height * across + self.columns // width)
        ]


class _Stretch(NamedTuple):
    """A stretch has the grid rows, or columns, that one row or column of chunks gives to a rectangle."""

    chunk: int
    inside: Indices | slice
    outside: Indices | slice


def _split_among_chunks(indices: Indices, size: int) -> list[_Stretch]:
    return [
        _Stretch(chunk, as_slice(indices[places] - chunk * size), as_slice(places))
        for chunk, places in groups(indices // size)
    ]


def groups(keys: Indices) -> Iterator[tuple[int, Indices]]:
    """Yield each distinct key, in rising order, with the places where it stands in `keys`."""
    if not keys.size:
        return
    order = np.argsort(keys, kind="stable")
    in_order = keys[order]
    (breaks,) = np.nonzero(in_order[1:] != in_order[:-1])
    for first, stop in pairwise([0, *(breaks + 1).tolist(), keys.size]):
        yield int(in_order[first]), order[first:stop]


def as_slice(indices: Indices) -> Indices | slice:
    """Return consecutive indices as a slice, which NumPy applies without a copy, and others as they are."""
    is_consecutive = (indices[1:] - indices[:-1] == 1).all()
    return slice(int(indices[0]), int(indices[-1]) + 1) if is_consecutive else indices


def _crossed(rows: Indices | slice, columns: Indices | slice) -> tuple[Any, ...]:
    """Return the index that picks every one of these rows in every one of these columns."""
    if isinstance(rows, slice) or isinstance(columns, slice):
        return rows, columns
    return np.ix_(rows, columns)
