"""The cells of a store's grid that a read asks for, and where they lie in its chunks."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from jma_ingest.grids import Window

Indices = NDArray[np.intp]


class Part(NamedTuple):
    """What one chunk gives to a region."""

    row: int
    column: int
    inside: tuple[Any, ...]
    """Indexes the chunk's rows and columns."""
    outside: tuple[Any, ...]
    """Indexes the region."""

    def strips(self) -> list[tuple[tuple[Any, ...], tuple[Any, ...]]]:
        """(inside, outside) for each stretch of a row. Over many times, slices copy far quicker."""
        if len(self.outside) > 1:
            return [(self.inside, self.outside)]
        (rows, columns), (places,) = self.inside, self.outside
        breaks = np.flatnonzero((np.diff(rows) != 0) | (np.diff(columns) != 1) | (np.diff(places) != 1)) + 1
        return [
            (
                (rows[first], slice(columns[first], columns[stop - 1] + 1)),
                (slice(places[first], places[stop - 1] + 1),),
            )
            for first, stop in pairwise([0, *breaks.tolist(), places.size])
        ]


class Region(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...

    def parts(self, height: int, width: int) -> list[Part]:
        """For chunks of this size."""


class Rectangle(NamedTuple):
    """Every one of some rows with every one of some columns."""

    rows: Indices
    columns: Indices

    @classmethod
    def of(cls, window: Window) -> "Rectangle":
        return cls(window.top + np.arange(window.rows), window.left + np.arange(window.columns))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.rows.size, self.columns.size

    def parts(self, height: int, width: int) -> list[Part]:
        down, across = (
            [
                (chunk, as_slice(indices[places] - chunk * size), as_slice(places))
                for chunk, places in groups(indices // size)
            ]
            for indices, size in ((self.rows, height), (self.columns, width))
        )
        return [
            Part(row, column, _crossed(rows_in, columns_in), _crossed(rows_out, columns_out))
            for row, rows_in, rows_out in down
            for column, columns_in, columns_out in across
        ]


class Cells(NamedTuple):
    """Single cells, each with its row and column."""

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


def groups(keys: Indices) -> Iterator[tuple[int, Indices]]:
    """Each key, with the places where it stands."""
    order = np.argsort(keys, kind="stable")
    for places in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if keys.size else ():
        yield int(keys[places[0]]), places


def as_slice(indices: Indices) -> Indices | slice:
    return slice(indices[0], indices[-1] + 1) if (np.diff(indices) == 1).all() else indices


def _crossed(rows: Indices | slice, columns: Indices | slice) -> tuple[Any, ...]:
    return (rows, columns) if isinstance(rows, slice) or isinstance(columns, slice) else np.ix_(rows, columns)
