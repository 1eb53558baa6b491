"""Carry out the moves of some totals, in the way that suits the amount of work.

- A little work is done with NumPy, because importing Numba would take longer than all of it.
- A large part of the grid goes through the kernels tile by tile, straight from the frames.
- Anything else goes through the kernels many steps at a time, which may come from the series.

All three ways give the same bits.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jma_ingest.query.progress import Advance
from jma_ingest.query.steps import Steps
from jma_ingest.query.tilewise import State, apply_by_tile
from jma_ingest.query.values import Values
from jma_ingest.stores.reading.consistent import Flags
from jma_kernels.totals import NONE, ROUNDER, Counts, Moves, Peaks, Totals
from jma_kernels.types import Doubles, Floats

VALUES_AT_ONCE = 2**24
MOST_VALUES_FOR_NUMPY = 2**22
_FEWEST_CELLS_FOR_TILES = 2**14
"""A week of fewer cells than this fits in memory, so the series can serve it."""


def expect_many_queries() -> None:
    """Use the kernels for all but the least work. Their import then pays, and they need far less memory."""
    global MOST_VALUES_FOR_NUMPY
    MOST_VALUES_FOR_NUMPY = 2**16


class TotalsResult(NamedTuple):
    """The arrays are those of `Totals`, with the cells in the shape in which they were read."""

    values: Floats
    covers: Floats | None
    has_gap: Flags


class PeaksResult(NamedTuple):
    """The arrays are those of `Peaks`, with the cells in the shape in which they were read."""

    values: Floats
    window: Counts
    counts: Counts


class Work(NamedTuple):
    """Some work has the moves to apply, and the reader of the values of their steps."""

    values: Values
    steps: Steps
    moves: Moves
    windows: int
    slides: bool
    threads: int

    def totals(self, advance: Advance, *, with_covers: bool) -> TotalsResult:
        """Return the total of every window."""
        shape = self.values.read_shape
        if self.moves.size * self.values.read_size <= MOST_VALUES_FOR_NUMPY:
            totals, covers, has_gap = _with_numpy(*self._read(self.moves), self.windows, self.slides)
            advance(1)
            return TotalsResult(
                totals.reshape(-1, *shape), covers.reshape(-1, *shape) if with_covers else None, has_gap
            )
        pieces = self._apply(
            lambda cells: Totals(self.windows, cells, slides=self.slides, with_covers=with_covers), advance
        )
        return TotalsResult(
            _assembled([(at, state.values) for at, state in pieces], shape),
            _assembled([(at, state.covers) for at, state in pieces], shape) if with_covers else None,
            np.any([state.has_gap for _, state in pieces], axis=0),
        )

    def peaks(self, advance: Advance) -> PeaksResult:
        """Return the highest total of each cell, without keeping the others."""
        shape = self.values.read_shape
        pieces = self._apply(lambda cells: Peaks(self.windows, cells, slides=self.slides), advance)
        return PeaksResult(
            _assembled([(at, state.highest[None]) for at, state in pieces], shape)[0],
            _assembled([(at, state.window[None]) for at, state in pieces], shape)[0],
            _assembled([(at, state.counts[None]) for at, state in pieces], shape)[0],
        )

    def _apply(self, start: Callable[[int], State], advance: Advance) -> list[tuple[Any, State]]:
        """Apply the moves to states that `start` makes for some number of cells.

        Return each state with the index of its rows and columns, or with None if it has all the cells.
        """
        cells = math.prod(self.values.read_shape)
        if cells >= _FEWEST_CELLS_FOR_TILES and (parts := self.values.tile_parts()):
            states = apply_by_tile(self.values, self.steps, self.moves, parts, start, self.threads, advance)
            return [(part.outside, state) for part, state in zip(parts, states, strict=True)]
        state = start(cells)
        at_once = max(VALUES_AT_ONCE // self.values.read_size, 1)
        first = 0
        while first < self.moves.size:
            some = self.moves[first : first + at_once]
            if _steps_in(some).size > at_once:  # The steps that leave are mostly not those that enter.
                some = some[: max(at_once // 2, 1)]
            state.apply(*self._read(some))
            advance(some.size / self.moves.size)
            first += some.size
        return [(None, state)]

    def _read(self, moves: Moves) -> tuple[Moves, Floats]:
        """Read the steps of some moves. Return moves that name rows, and the values by row and cell."""
        needed = _steps_in(moves)
        values = self.values.read(self.steps.ends[needed], self.steps.source_numbers[needed])
        moves = moves.copy()
        for side in ("entering", "leaving"):
            moves[side] = np.where(moves[side] == NONE, NONE, needed.searchsorted(moves[side]))
        return moves, np.ascontiguousarray(values).reshape(needed.size, math.prod(self.values.read_shape))


def _steps_in(moves: Moves) -> NDArray[Any]:
    """Return the numbers of the steps that enter or leave in some moves, each once and in order."""
    numbers = np.concatenate([moves["entering"], moves["leaving"]])
    numbers = np.sort(numbers[numbers != NONE])
    return numbers[np.diff(numbers, prepend=NONE) > 0]


def _assembled(pieces: list[tuple[Any, NDArray[Any]]], shape: tuple[int, ...]) -> NDArray[Any]:
    """Put together arrays whose last axis is their cells. A single cell stands for all those of its piece."""
    at, array = pieces[0]
    if at is None:
        return array.reshape(-1, *shape)
    whole = np.empty((len(array), *shape), array.dtype)
    for at, array in pieces:
        cells = (1, 1) if array.shape[1] == 1 else whole[0, 0][at].shape
        whole[:, :, *at] = array.reshape(-1, 1, *cells)
    return whole


def _with_numpy(moves: Moves, values: Floats, windows: int, slides: bool) -> tuple[Floats, Floats, Flags]:
    """Do with NumPy what `Totals.apply` does, and return its three arrays."""
    values = np.concatenate([values, np.zeros((1, values.shape[1]), np.float32)])  # NONE is this last row.

    def amounts_and_lacks(side: str) -> tuple[Doubles, Doubles]:
        rows = values[moves[side]]
        is_missing = np.isnan(rows)
        amounts = np.where(is_missing, 0, rows) * moves[f"{side}_weight"][:, None]
        if slides:
            amounts = (amounts + ROUNDER) - ROUNDER
        return amounts, is_missing * moves[f"{side}_seconds"][:, None].astype(np.float64)

    (completing,) = np.nonzero(moves["window"] != NONE)
    completing = completing[moves["window"][completing].argsort()]
    if slides:
        pairs = zip(amounts_and_lacks("entering"), amounts_and_lacks("leaving"), strict=True)
        sums, lacking = ((new - old).cumsum(axis=0)[completing] for new, old in pairs)
    else:
        # Unlike `sum`, `bincount` adds in the order in which the terms stand.
        cells = values.shape[1]
        bins = (completing.searchsorted(np.arange(moves.size))[:, None] * cells + np.arange(cells)).ravel()
        sums, lacking = (
            np.bincount(bins, terms.ravel()).reshape(windows, cells)
            for terms in amounts_and_lacks("entering")
        )
    of_window = moves[completing][:, None]
    has_total = lacking <= of_window["most_lacking"]
    covers = (of_window["covered"] - lacking) / of_window["length"]
    has_gap = (~has_total & (covers > 0)).any(axis=1)
    return np.where(has_total, sums, np.nan).astype(np.float32), covers.astype(np.float32), has_gap
