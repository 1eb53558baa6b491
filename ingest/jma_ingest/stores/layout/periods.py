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

_MOST_LENGTHS_IN_SUMMARY = 8  # A running total has a length for every lead.
_MOST_PERIODS_OF_A_LENGTH = 500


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


def summary_of(periods: Collection[Period]) -> list[int]:
    """Return three numbers for each of the shortest lengths: the length, its first end and its last end."""
    summary = []
    for length in sorted({period.length for period in periods})[:_MOST_LENGTHS_IN_SUMMARY]:
        ends = [period.end for period in periods if period.length == length]
        summary += [length, min(ends), max(ends)]
    return summary


def periods_in(summary: object) -> set[Period]:
    """Return periods that cover the same leads as those of a summary, or none without a summary."""
    numbers = summary if isinstance(summary, list) else []
    periods = set()
    for length, first_end, last_end in zip(numbers[::3], numbers[1::3], numbers[2::3], strict=True):
        step = max(length, (last_end - first_end) // _MOST_PERIODS_OF_A_LENGTH)
        periods |= {Period(length, end) for end in (*range(first_end, last_end, step), last_end)}
    return periods


def intruding_lengths(held: Collection[Period], offered: Collection[Period]) -> dict[int, int]:
    """Map each offered length that a variable does not hold to a rival of it that the variable does hold."""
    lengths = {period.length for period in held}
    intruders = {}
    for shorter, longer in sorted(rival_lengths({*held, *offered})):
        if (shorter in lengths) != (longer in lengths):
            intruder, rival = (longer, shorter) if shorter in lengths else (shorter, longer)
            intruders[intruder] = rival
    return intruders
