"""Tell whether periods of different lengths belong to one quantity or to several.

One quantity may well have several lengths. Its step may widen at long leads, it may be a running total, or a
rolling window may be cut short at the start of the run. But totals over 3 hours and over 24 hours that cover
the same hours are two quantities. They are called rivals here.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from jma_ingest import limits
from jma_ingest.errors import LimitError

_MOST_PERIODS_IN_SUMMARY = 1000


class Period(NamedTuple):
    """A period ends at a lead, which is 0 for an observation. Both numbers are in seconds."""

    length: int
    end: int


def rival_lengths(periods: Collection[Period]) -> set[tuple[int, int]]:
    """Return each pair of lengths that cannot be those of one quantity, with the shorter one first."""
    if len({period.length for period in periods}) < 2:
        return set()
    if len(periods) > limits.LEADS:
        raise LimitError(f"a parameter has more than {limits.LEADS:,} periods of several lengths")
    lengths, ends = np.array(list(periods)).T
    starts = ends - lengths
    pairs: set[tuple[int, int]] = set()
    for length, end in periods:
        start = end - length
        overlap = (starts < end) & (start < ends)
        # The shorter period may be the first part of a longer one, or a window cut short by the start.
        may_be_first_part = (starts == start) | (start == 0)
        are_rivals = (lengths > length) & ((ends == end) | (overlap & ~may_be_first_part))
        pairs.update((length, longer) for longer in np.unique(lengths[are_rivals]).tolist())
        if len(pairs) > limits.VARIABLES:
            raise LimitError(f"a parameter has more than {limits.VARIABLES:,} pairs of overlapping periods")
    return pairs


def summary_of(periods: Collection[Period]) -> list[int] | None:
    """Return the length, the first end and the last end of some periods, or None if their lengths differ."""
    first, last = min(periods), max(periods)
    return [first.length, first.end, last.end] if first.length == last.length else None


def periods_in(summary: list[int]) -> set[Period]:
    """Return periods that cover the same leads as those of a summary did."""
    length, first_end, last_end = summary
    step = max(length, (last_end - first_end) // _MOST_PERIODS_IN_SUMMARY, 1)
    return {Period(length, end) for end in (*range(first_end, last_end, step), last_end)}
