"""Compare the times that a store has with its product's schedule, to find what is missing."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jma_config.catalog import Product
from jma_ingest.times import DAY

_LISTED_GAPS = 10
_RECENT_SLOTS = 72
_GAP_IS_RECENT_FOR = DAY  # JMA never sends a file again, so a warning of a gap has to end by itself.


class Gaps(NamedTuple):
    """A gap lies between two deliveries. What is missing after the newest one makes a store late instead."""

    missing: int
    """This many frames or runs are missing in all."""
    recent_missing: int
    """This many of them are recent."""
    latest: list[tuple[int, int]]
    """The last few gaps are listed, each from its first missing time to its last."""


def due_in_force(product: Product | None, now: int) -> int | None:
    """Return how long after its time a delivery is due, or None if there is no schedule or it has ended."""
    if product is None or has_ended(product, now):
        return None
    return product.due


def has_ended(product: Product, now: int) -> bool:
    return product.until is not None and product.until.timestamp() < now


def find_gaps(arrived: NDArray[np.int64], every: int, due_after: int, now: int) -> Gaps:
    """Return the gaps between the times that have `arrived`, which should be `every` seconds apart.

    A missing time is recent from when it is due until a day after the time that follows it is due. It is
    counted from the following time, since a weekly product's gap does not show until a week has passed.
    """
    skipped = np.maximum((np.diff(arrived) + every // 2) // every - 1, 0)
    before_gaps = arrived[:-1][skipped > 0]
    lengths = skipped[skipped > 0]

    def missing_before(time: int) -> int:
        return int(np.clip((time - 1 - before_gaps) // every, 0, lengths).sum())

    due_before = now - due_after
    recent = missing_before(due_before) - missing_before(due_before - every - _GAP_IS_RECENT_FOR)
    latest = [
        (int(before + every), int(before + length * every))
        for before, length in zip(before_gaps[-_LISTED_GAPS:], lengths[-_LISTED_GAPS:], strict=True)
    ]
    return Gaps(int(lengths.sum()), recent, latest)


def recent_arrivals(arrived: NDArray[np.int64], first: int, last: int, every: int) -> list[tuple[int, bool]]:
    """Return the last few scheduled times of a span, each with whether data came since the one before."""
    moments = last - every * np.arange(_RECENT_SLOTS)[::-1]
    moments = moments[moments >= first]
    filled = arrived.searchsorted(moments, "right") > arrived.searchsorted(moments - every, "right")
    return list(zip(moments.tolist(), filled.tolist(), strict=True))
