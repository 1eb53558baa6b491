"""Add up rain over windows of time in every cell, and find the highest of those totals.

The caller lists *moves*. In a move, one time step may enter the total and another may leave it, and then the
total may be that of a window. For example, take windows of two steps that slide over the steps 1, 2, 0, 0 mm:

    move   enters   leaves   total   window
    0      1 mm              1
    1      2 mm              3       0
    2      0 mm     1 mm     2       1
    3      0 mm     2 mm     0       2

>>> moves = np.zeros(4, MOVE)
>>> moves["entering"], moves["leaving"], moves["window"] = [0, 1, 2, 3], [NONE, NONE, 0, 1], [NONE, 0, 1, 2]
>>> moves["entering_weight"] = moves["leaving_weight"] = 1
>>> steps = np.array([[1], [2], [0], [0]], np.float32)
>>> totals = Totals(windows=3, cells=1, slides=True, with_covers=False)
>>> totals.apply(moves, steps)
>>> totals.values.tolist()
[[3.0], [2.0], [0.0]]

A sliding total must not drift. So each amount is first rounded to a multiple of 2**-36 mm, and sums of such
numbers are exact in float64 up to 131,072 mm. A dry window is then exactly 0, and a total does not depend on
the windows before it. Totals that do not slide start again from 0 after each window, and are not rounded.

Most of a radar frame is dry or out of range. The cells are therefore handled in strips, and a strip in which
a move changes nothing is passed over.
"""

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from jma_kernels.jit import kernel, light_helper
from jma_kernels.types import NAN_WORD, Doubles, Floats, Octets, Words, Writable, flat

NONE = -1
MOVE = np.dtype(
    [
        # These are rows of the array of values, or NONE. A value times its weight is an amount of rain.
        ("entering", "i4"),
        ("leaving", "i4"),
        ("entering_weight", "f8"),
        ("leaving_weight", "f8"),
        # A cell that has no value in a step lacks this many seconds.
        ("entering_seconds", "i4"),
        ("leaving_seconds", "i4"),
        # The move completes the window with this number, or NONE. The remaining fields are about that window.
        ("window", "i4"),
        ("most_lacking", "i4"),  # A cell that lacks more seconds than this has no total.
        ("covered", "i8"),  # The window's steps last this many seconds together,
        ("length", "i8"),  # and the window itself lasts this many.
    ]
)
Moves = Annotated[NDArray[np.void], MOVE]
Counts = NDArray[np.int32]

ROUNDER = 1.5 * 2.0**16
"""Adding this to a float64 and subtracting it again rounds that to a multiple of 2**-36."""
_STRIP = 128


class _Sums:
    """Each cell has the sum of the steps that have entered, and the seconds for which they lacked a value."""

    def __init__(self, cells: int, slides: bool) -> None:
        self.cells = cells
        self._slides = slides
        self._sums = np.zeros(cells, np.float64)
        self._lacking = np.zeros(cells, np.int32)
        self._changed = np.ones(_strips(cells), np.uint8)

    def widen(self, cells: int) -> None:
        """Turn one cell, which stood for many cells with equal values, into that many."""
        if self.cells != 1:
            raise ValueError("only a single cell can be widened")
        self.cells = cells
        self._sums, self._lacking = self._sums.repeat(cells), self._lacking.repeat(cells)
        self._changed = np.ones(_strips(cells), np.uint8)


class Totals(_Sums):
    """Totals keep the result of every window, in arrays that are indexed by window and cell."""

    def __init__(self, windows: int, cells: int, *, slides: bool, with_covers: bool) -> None:
        super().__init__(cells, slides)
        self.values = np.empty((windows, cells), np.float32)
        self.covers = np.empty((windows if with_covers else 0, cells), np.float32)
        """A cover is the share of a window for which a cell has data."""
        self.has_gap = np.zeros(windows, np.uint8)
        """A window is flagged if some cell has data for a part of it, but too little for a total."""

    def widen(self, cells: int) -> None:
        super().widen(cells)
        self.values, self.covers = self.values.repeat(cells, axis=1), self.covers.repeat(cells, axis=1)

    def apply(self, moves: Moves, values: Floats) -> None:
        """Carry out the next moves, given the values of their steps by row and cell."""
        state = self._slides, self._sums, self._lacking, self._changed
        results = flat(self.values), flat(self.covers), self.has_gap
        _check(_add_up(moves, flat(values), *state, *results))


class Peaks(_Sums):
    """Peaks keep only the highest total of each cell. The windows may come in any order."""

    def __init__(self, windows: int, cells: int, *, slides: bool) -> None:
        super().__init__(cells, slides)
        self.highest = np.full(cells, -np.inf, np.float32)
        self.window = np.zeros(cells, np.int32)
        """This is the lowest number among the windows that have the cell's highest total."""
        self.counts = np.zeros(cells, np.int32)
        """Once all the moves have been applied, this many windows have a total in the cell."""
        self._had_total = np.zeros(cells, np.uint8)
        self._progress = np.array([windows, NONE, NONE], np.int32)

    def widen(self, cells: int) -> None:
        super().widen(cells)
        self.highest, self.window = self.highest.repeat(cells), self.window.repeat(cells)
        self.counts, self._had_total = self.counts.repeat(cells), self._had_total.repeat(cells)

    def apply(self, moves: Moves, values: Floats) -> None:
        """Carry out the next moves, given the values of their steps by row and cell."""
        state = self._slides, self._sums, self._lacking, self._changed, self._progress, self._had_total
        results = self.highest, self.window, self.counts
        _check(_find_peaks(moves, flat(values), *state, *results))


def _strips(cells: int) -> int:
    return -(-cells // _STRIP)


def _check(succeeded: int) -> None:
    if not succeeded:
        raise ValueError("a move names a step or a window that is not there")


@light_helper
def _has_rows(move: Any, values: Floats, cells: int) -> bool:
    return bool((max(move["entering"], move["leaving"]) + 1) * cells <= values.size)


@light_helper
def _are_equal(words: Words, at: Any, other_at: Any, count: Any) -> bool:
    """Compare two stretches of words without a branch, so that the loop can use vector instructions."""
    differing = np.uint32(0)
    for cell in range(count):
        differing = np.uint32(differing | (words[at + cell] ^ words[other_at + cell]))
    return bool(differing == 0)


@light_helper
def _add_strip(
    words: Words,
    at: Any,
    weight: float,
    seconds: int,
    rounder: float,
    sums: Doubles,
    lacking: Counts,
    first: Any,
    count: Any,
) -> bool:
    """Add a strip of a step to the cells from `first` on, and tell whether that changes anything.

    A negative weight and negative seconds take the strip away again.
    """
    any_bits = rain_bits = np.uint32(0)
    for cell in range(count):
        word = words[at + cell]
        any_bits = np.uint32(any_bits | word)
        rain_bits = np.uint32(rain_bits | (np.uint32(0) if word == np.uint32(NAN_WORD) else word))
    if rain_bits:
        for cell in range(count):
            value = np.uint32(words[at + cell]).view(np.float32)
            sums[first + cell] += 0.0 if value != value else (value * weight + rounder) - rounder
    if any_bits:
        for cell in range(count):
            value = np.uint32(words[at + cell]).view(np.float32)
            lacking[first + cell] += np.int32(seconds) if value != value else np.int32(0)
    return bool(any_bits)


@light_helper
def _apply(move: Any, values: Floats, slides: int, sums: Doubles, lacking: Counts, changed: Octets) -> None:
    """Let a move's steps enter and leave the sums, and flag the strips in which that changes anything."""
    enters, leaves = move["entering"] >= 0, move["leaving"] >= 0
    if not (enters or leaves):
        return
    weight, seconds = move["entering_weight"], move["entering_seconds"]
    old_weight, old_seconds = move["leaving_weight"], move["leaving_seconds"]
    may_cancel = enters and leaves and weight == old_weight and seconds == old_seconds
    words = values.view(np.uint32)
    rounder = ROUNDER if slides else 0.0
    for strip in range(changed.size):
        first, count = _bounds(strip, sums.size)
        new = np.uint64(max(move["entering"], 0) * sums.size) + first
        old = np.uint64(max(move["leaving"], 0) * sums.size) + first
        if may_cancel and _are_equal(words, new, old, count):
            continue
        if enters:
            changed[strip] |= _add_strip(words, new, weight, seconds, rounder, sums, lacking, first, count)
        if leaves:
            changed[strip] |= _add_strip(
                words, old, -old_weight, -old_seconds, rounder, sums, lacking, first, count
            )


@light_helper
def _bounds(strip: int, cells: int) -> Any:
    """Return a strip's first cell and its number of cells. Unsigned indices spare Numba a check of each."""
    return np.uint64(strip * _STRIP), np.uint64(min(_STRIP, cells - strip * _STRIP))


@kernel
def _add_up(
    moves: Moves,
    values: Floats,
    slides: int,
    sums: Writable[Doubles],
    lacking: Writable[Counts],
    changed: Writable[Octets],
    totals: Writable[Floats],
    covers: Writable[Floats],
    has_gap: Writable[Octets],
) -> int:
    cells = np.uint64(sums.size)
    for move in moves:
        if not _has_rows(move, values, sums.size) or move["window"] >= has_gap.size:
            return False
        _apply(move, values, slides, sums, lacking, changed)
        if move["window"] < 0:
            continue
        at = np.uint64(move["window"]) * cells
        most_lacking, covered, length = move["most_lacking"], move["covered"], move["length"]
        gaps = 0
        for cell in range(cells):
            has_total = lacking[cell] <= most_lacking
            totals[at + cell] = np.float32(sums[cell]) if has_total else np.float32(np.nan)
            gaps += (not has_total) & (lacking[cell] < covered)
        has_gap[move["window"]] = gaps > 0
        if covers.size:
            for cell in range(cells):
                covers[at + cell] = (covered - lacking[cell]) / length
        if not slides:
            sums[:] = 0
            lacking[:] = 0
    return True


@kernel
def _find_peaks(
    moves: Moves,
    values: Floats,
    slides: int,
    sums: Writable[Doubles],
    lacking: Writable[Counts],
    changed: Writable[Octets],
    progress: Writable[Counts],
    had_total: Writable[Octets],
    highest: Writable[Floats],
    highest_window: Writable[Counts],
    counts: Writable[Counts],
) -> int:
    """Look only at the strips that have changed, since the others have the totals that they had before.

    That is why the totals of a cell are not counted one by one. When a cell gains a total, all the remaining
    windows are counted at once, and when it loses its total, those that remain are taken off again.
    """
    remaining, last_window, last_most_lacking = progress[0], progress[1], progress[2]
    for move in moves:
        if not _has_rows(move, values, sums.size):
            return False
        _apply(move, values, slides, sums, lacking, changed)
        window, most_lacking = move["window"], move["most_lacking"]
        if window < 0:
            continue
        looks_everywhere = window < last_window or most_lacking != last_most_lacking
        for strip in range(changed.size):
            if not (changed[strip] or looks_everywhere):
                continue
            first, count = _bounds(strip, sums.size)
            for cell in range(first, first + count):
                total, has_total = np.float32(sums[cell]), lacking[cell] <= most_lacking
                is_earlier = (total == highest[cell]) & (window < highest_window[cell])
                is_peak = has_total & ((total > highest[cell]) | is_earlier)
                highest[cell] = total if is_peak else highest[cell]
                highest_window[cell] = window if is_peak else highest_window[cell]
                counts[cell] += (np.int32(has_total) - np.int32(had_total[cell])) * remaining
                had_total[cell] = has_total
            # Starting again from 0 is itself a change, which the next window must see.
            changed[strip] = False if slides else _clear(sums, lacking, first, count)
        remaining, last_window, last_most_lacking = np.int32(remaining - 1), window, most_lacking
    progress[0], progress[1], progress[2] = remaining, last_window, last_most_lacking
    return True


@light_helper
def _clear(sums: Doubles, lacking: Counts, first: Any, count: Any) -> bool:
    """Set a strip to 0, and tell whether it was anything else."""
    changes = 0
    for cell in range(first, first + count):
        changes += (sums[cell] != 0) | (lacking[cell] != 0)
        sums[cell], lacking[cell] = 0, 0
    return changes > 0
