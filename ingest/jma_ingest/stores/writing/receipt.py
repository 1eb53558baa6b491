"""A receipt names one field that a commit brought. The ledger keeps it, to notice a restored backup."""

from typing import NamedTuple

from jma_ingest.stores.layout.base import Slot
from jma_ingest.stores.reading.reader import GriddedReader


class Receipt(NamedTuple):
    """The ledger stores a receipt as a JSON list, so the order of its attributes is part of that format."""

    variable: str
    time: int
    lead: int | None
    shard_number: int
    position: tuple[int, ...]
    """The position is a field's level and member within its shard, or the place of a row of guidance."""
    at_least: int
    """Each kind of store records a number that later commits can only raise, so a lower one means a restore.

    The number is the field's precedence. A `_latest` view has no precedences of its own, and records the
    field's run.
    """

    @property
    def slot(self) -> Slot:
        return Slot(self.variable, self.time, self.lead, self.shard_number)


def precedence_at_receipt(store: GriddedReader, receipt: Receipt) -> int:
    """Return the precedence of the field that a receipt names in a shard, or 0 if the field is not there."""
    trailer = store.shard_format(receipt.variable).trailer(store.key(receipt.slot))
    if trailer is None or not store.expects(receipt.slot):
        return 0
    return int(trailer.precedences[tuple(receipt.position)])
