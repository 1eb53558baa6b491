"""Find the products that `select.products` asks for, and that have no store yet."""

from collections.abc import Collection
from typing import NamedTuple

from jma_config.catalog import Product
from jma_config.settings import Settings
from jma_ingest import times
from jma_ingest.operations.status.schedule import has_ended


class NeverArrived(NamedTuple):
    """A selected product has no store. The attributes are also keys of `status --json`."""

    store: str
    scheduled: bool
    """A product is scheduled if deliveries should be coming now, so that its absence is a fault."""
    reason: str


def find_never_arrived(settings: Settings, stores: Collection[str], now: int) -> list[NeverArrived]:
    """Return the selected products that are not among `stores`, in the order of their names.

    Without `select.products` there are none, since nobody receives all that the catalog has. An entry that is
    selected only because it follows another is listed only while it is scheduled.
    """
    named = settings.select.products
    if named is None:
        return []
    found = []
    for name, product in sorted(settings.products().items()):
        if name in stores:
            continue
        why_unscheduled = _why_unscheduled(product, now)
        if why_unscheduled is None:
            found.append(NeverArrived(name, scheduled=True, reason="selected, but nothing has arrived"))
        elif name in named:
            reason = f"nothing has arrived, and {why_unscheduled}"
            found.append(NeverArrived(name, scheduled=False, reason=reason))
    return found


def _why_unscheduled(product: Product, now: int) -> str | None:
    """Return why no delivery of a product is due at present, or None if one is."""
    if product.until and has_ended(product, now):
        return f"it ended at {times.iso(product.until.timestamp())}"
    if not product.due:
        return "it has no schedule"
    if product.since:
        # `since` need not be a time of the schedule, so the first delivery may be a whole interval later.
        first_due = product.since.timestamp() + (product.every or product.step) + product.due
        if now <= first_due:
            return f"nothing is due until {times.iso(first_due)}"
    return None
