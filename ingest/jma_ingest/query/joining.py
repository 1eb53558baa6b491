"""Join the timelines of several stores into one list of times, for values that are not totals."""

from collections.abc import Sequence

import numpy as np

from jma_ingest.query.sources import NO_SOURCE
from jma_ingest.query.timeline import Timeline
from jma_ingest.stores.reading.consistent import Flags
from jma_ingest.stores.reading.values import Times
from jma_ingest.zarr_io.regions import Indices


def joined_times(timelines: Sequence[Timeline], variables: Sequence[str]) -> tuple[Times, Indices]:
    """Return the times of the joined stores, and for each the number of its store, or else NO_SOURCE.

    A store gives a time if it has any of the variables for it, unless a store before it gives that time or a
    part of its interval. Time steps that are then neither given nor inside an interval stay, as empty ones.
    """
    if len(timelines) == 1:
        return timelines[0].times, np.zeros(timelines[0].times.size, np.intp)
    starts, ends, source_numbers = (np.empty(0, np.int64) for _ in range(3))
    for number, timeline in enumerate(timelines):
        its_starts, its_ends = _intervals(timeline, variables)
        is_new = ~(np.isin(its_ends, ends) | _overlap(its_starts, its_ends, starts, ends))
        starts, ends = np.append(starts, its_starts[is_new]), np.append(ends, its_ends[is_new])
        source_numbers = np.append(source_numbers, np.full(is_new.sum(), number))
    empty = np.setdiff1d(_time_steps(timelines), ends)
    empty = empty[~_overlap(empty - 1, empty, starts, ends)]
    times, source_numbers = np.append(ends, empty), np.append(source_numbers, np.full(empty.size, NO_SOURCE))
    order = times.argsort()
    return times[order], source_numbers[order]


def _intervals(timeline: Timeline, variables: Sequence[str]) -> tuple[Times, Times]:
    """Return the starts and the ends of the intervals of any of the variables, the longest for each end."""
    starts, ends = map(np.concatenate, zip(*map(timeline.intervals, variables), strict=True))
    order = np.lexsort((starts, ends))
    distinct, firsts = np.unique(ends[order], return_index=True)
    return starts[order][firsts], distinct


def _overlap(starts: Times, ends: Times, other_starts: Times, other_ends: Times) -> Flags:
    """Say of each interval whether it shares some time with any of the others."""
    begun_before_its_end = np.sort(other_starts).searchsorted(ends, "left")
    over_by_its_start = np.sort(other_ends).searchsorted(starts, "right")
    return begun_before_its_end > over_by_its_start


def _time_steps(timelines: Sequence[Timeline]) -> Times:
    """Return the time steps of the first store that spans each time.

    Between two stores, the steps of the earlier one go on.
    """
    steps = []
    for number, timeline in enumerate(timelines):
        last = timeline.times[-1]
        later = [other.times[0] for other in timelines if other.times[-1] > last]
        times = np.append(
            timeline.times, np.arange(last + timeline.step, min(later, default=0), timeline.step)
        )
        for other in timelines[:number]:
            times = times[(times < other.times[0]) | (other.times[-1] < times)]
        steps.append(times)
    return np.concatenate(steps)
