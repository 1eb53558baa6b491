"""Choose the steps of rain that make up each window, so that no rain is counted twice.

The choice walks back from the end of the window. At each time it takes the step that ends there, from the
first store that has one which fits in the window, and goes on from the start of that step. So of frames that
overlap, every other one is left out. Where no step ends, the walk goes on from the last end before that time,
and what it has passed over is a gap.

There is one exception. If a step leads to a gap that a later store's step with the same end would bridge, the
latter is taken. So an hour of a second store can stand in for an hour in which the first has lost a frame.
Only the stores before the later one count in finding the gap, since its other steps may not fit the window.

A year has too many steps to walk one by one. They are therefore numbered so that steps which follow each
other have consecutive numbers, and the walk takes a whole such *chain* at once, for all windows together.
"""

from typing import NamedTuple

import numpy as np

from jma_ingest.query.quantities import RATE, rain_variable
from jma_ingest.query.rows import Samples
from jma_ingest.query.sources import NO_SOURCE, Readings
from jma_ingest.stores.reading.consistent import Flags
from jma_ingest.stores.reading.values import Times
from jma_ingest.times import HOUR
from jma_ingest.zarr_io.regions import Indices
from jma_kernels.types import Doubles


class Steps(NamedTuple):
    """Each step is a value that one source has for the interval which ends at one time."""

    ends: Times
    seconds: Times
    source_numbers: Indices
    """Each step is in the source with this number."""
    weights: Doubles
    """A step's value times its weight is its rain in millimetres."""

    @classmethod
    def of_rain(cls, readings: Readings, windows: Samples) -> "Steps":
        """Return the steps that were delivered during some windows, with each chain's steps together."""
        parts = []
        for number, reading in enumerate(readings):
            variable = rain_variable(reading.layout.variables)
            assert variable
            ends = reading.times_between(int(windows.starts.min()) + 1, int(windows.ends.max()))
            seconds = np.where(reading.has(variable, ends), reading.periods(variable, ends), 0)
            ends, seconds = ends[seconds > 0], seconds[seconds > 0]
            # Hourly totals every half hour are two chains, which differ in the remainder.
            order = np.argsort(ends % seconds, kind="stable")
            # A rate is in millimetres an hour, so it is weighted by the hours that it lasts.
            weights = seconds / HOUR if variable == RATE else np.ones(ends.size)
            parts.append((ends[order], seconds[order], np.full(ends.size, number), weights[order]))
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @classmethod
    def of_values(cls, samples: Samples) -> "Steps":
        """Return a step for each value, so that it can be handled as the total of that one step."""
        return cls(
            samples.ends, samples.ends - samples.starts, samples.source_numbers, np.ones(samples.ends.size)
        )

    @property
    def starts(self) -> Times:
        return self.ends - self.seconds


class Choice(NamedTuple):
    """A choice lists stretches of steps. They are in the order of the windows, and newest first in each."""

    windows: Indices
    firsts: Indices
    stops: Indices
    """A stretch has the steps from its first up to, but not including, its stop."""
    covered: Times
    """For each window, this is the number of seconds that its steps last together."""

    @classmethod
    def of_values(cls, samples: Samples) -> "Choice":
        """Return the choice that goes with `Steps.of_values`. A value without a source has no step."""
        (used,) = np.nonzero(samples.source_numbers != NO_SOURCE)
        return cls(
            used,
            used,
            used + 1,
            np.where(samples.source_numbers != NO_SOURCE, samples.ends - samples.starts, 0),
        )

    def only_for(self, wanted: Flags) -> "Choice":
        """Return the choice in which only the flagged windows have steps."""
        kept = wanted[self.windows]
        return Choice(self.windows[kept], self.firsts[kept], self.stops[kept], self.covered * wanted)

    def newest_steps(self) -> tuple[Indices, Indices]:
        """Return the numbers of the windows that have any step, and the newest step of each."""
        windows, stretches = np.unique(self.windows, return_index=True)
        return windows, self.stops[stretches] - 1


def choose_steps(steps: Steps, windows: Samples) -> Choice:
    """Walk back through every window, and return the steps that it takes."""
    starts = steps.starts
    order = _order_of_preference(steps)
    ordered_ends = steps.ends[order]
    chain_firsts = _chain_firsts(steps, order)
    elapsed = np.concatenate([[0], steps.seconds.cumsum()])

    stretches = [np.empty((3, 0), np.intp)]
    walking = np.arange(windows.ends.size)
    cursors = (
        ordered_ends.searchsorted(windows.ends, "right") - 1
    )  # Each walk considers `order[cursor]` next.
    while walking.size and order.size:
        is_inside = (cursors >= 0) & (ordered_ends[cursors] > windows.starts[walking])
        walking, cursors = walking[is_inside], cursors[is_inside]
        fits = starts[order[cursors]] >= windows.starts[walking]
        newest, taking = order[cursors[fits]], walking[fits]
        room = steps.ends[newest] - windows.starts[taking]
        oldest = np.maximum(chain_firsts[newest], elapsed.searchsorted(elapsed[newest + 1] - room))
        stretches.append(np.array([taking, oldest, newest + 1]))
        cursors[fits] = ordered_ends.searchsorted(starts[oldest], "right")
        cursors -= 1

    found = np.concatenate(stretches, axis=1)
    numbers, firsts, stops = found[:, found[0].argsort(kind="stable")]
    covered = np.bincount(numbers, elapsed[stops] - elapsed[firsts], windows.ends.size)
    return Choice(numbers, firsts, stops, covered.astype(np.int64))


def _order_of_preference(steps: Steps) -> Indices:
    """Return the steps in the order of their ends. Of those that end together, the preferred one is last."""
    order = np.lexsort((-steps.source_numbers, steps.ends))
    ends, starts, source_numbers = steps.ends[order], steps.starts[order], steps.source_numbers[order]
    distinct, end_numbers = np.unique(ends, return_inverse=True)
    if distinct.size == order.size:
        return order
    is_bridged = np.zeros(order.size, np.bool_)
    for later in np.unique(source_numbers)[1:]:
        bridge_starts = distinct.copy()  # Where the later store has no step, it reaches back to nothing.
        bridge_starts[end_numbers[source_numbers == later]] = starts[source_numbers == later]
        earlier = np.lexsort((~is_bridged, end_numbers))
        earlier = earlier[source_numbers[earlier] < later]
        gaps = _first_gaps(starts[earlier], ends[earlier])
        is_bridged[earlier] |= gaps > bridge_starts[end_numbers[earlier]]
    return order[np.lexsort((~is_bridged, end_numbers))]


def _first_gaps(starts: Times, ends: Times) -> Times:
    """Return the time at which the walk from each step meets a gap. The steps are in order of preference."""
    preceding = ends.searchsorted(starts, "right") - 1
    oldest = np.where(np.isin(starts, ends), preceding, np.arange(ends.size))
    for _ in range(ends.size.bit_length()):  # Each round doubles the length of the strides.
        oldest = oldest[oldest]
    return starts[oldest]


def _chain_firsts(steps: Steps, order: Indices) -> Indices:
    """Return the first step of each step's chain. In a chain, the walk goes from each to the one before."""
    numbers = np.arange(order.size)
    preferred = order[steps.ends[order].searchsorted(steps.starts, "right") - 1]
    follows = (preferred == numbers - 1) & (steps.ends[preferred] == steps.starts)
    return np.maximum.accumulate(np.where(follows, 0, numbers))
