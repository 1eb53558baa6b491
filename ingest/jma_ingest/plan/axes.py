"""Check the times that a document gives, and make the smallest axes that hold them."""

import time as clock
from collections.abc import Collection

from jma_config.catalog import Product
from jma_ingest import limits, times
from jma_ingest.errors import CorruptError, LimitError, MisfitError
from jma_ingest.stores.layout.axis import TimeAxis, check_on_axis, covering
from jma_ingest.stores.layout.base import Layout


def check_name_time(name_time: int, reference_times: Collection[int], remedy: str = "") -> None:
    """Raise CorruptError if the time in a file's name is none of the reference times inside it."""
    if name_time not in reference_times:
        inside = ", ".join(map(times.iso, sorted(reference_times)[:3]))
        raise CorruptError(
            f"the name says {times.iso(name_time)}, but the reference time is {inside}{remedy}"
        )


def check_reference_times(reference_times: Collection[int]) -> None:
    """Raise LimitError if a file's reference times are too far in the future, or too far apart."""
    if max(reference_times) > clock.time() + limits.DAYS_AHEAD * times.DAY:
        ahead = times.iso(max(reference_times))
        raise LimitError(
            f"the reference time {ahead} is more than {limits.DAYS_AHEAD} days ahead of the clock"
        )
    if max(reference_times) - min(reference_times) > limits.DAYS_BETWEEN_RUNS * times.DAY:
        raise LimitError(f"the file's runs are more than {limits.DAYS_BETWEEN_RUNS} days apart")


def time_axis(store: str, product: Product, stored: Layout | None, moments: Collection[int]) -> TimeAxis:
    """Return the shortest time axis that holds these moments and the product's `start`.

    Raise MisfitError if a moment lies between the steps of the store, or of the product if it has no store
    yet.
    """
    steps = stored.time if stored else TimeAxis(product.offset or 0, product.step, 0)
    for moment in moments:
        check_on_axis(store, steps, moment)
    first = min(moments) if product.start is None else min(*moments, int(product.start.timestamp()))
    return covering(TimeAxis(steps.floor(first), steps.step, 0), moments)


def lead_axis(product: Product, leads: Collection[int]) -> tuple[int, ...]:
    """Return the product's leads together with a file's. Raise if one is too long or not in whole minutes."""
    for lead in leads:
        if abs(lead) > limits.LEAD_DAYS * times.DAY:
            raise LimitError(f"a lead time of more than {limits.LEAD_DAYS} days")
        if lead % 60:
            raise MisfitError(f"a lead time of {lead} s is not a whole number of minutes")
    return tuple(sorted({*product.leads, *leads}))
