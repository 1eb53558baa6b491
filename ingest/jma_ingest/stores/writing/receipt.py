"""One field by which to tell that a store still has a commit, and has not been put back to before it."""

from typing import NamedTuple

from jma_ingest.stores.layout.arrays import SOURCE_RUN, modified_table
from jma_ingest.stores.layout.base import Slot
from jma_ingest.stores.reading.reader import StoreView


class Witness(NamedTuple):
    variable: str
    time: int
    lead: int | None
    block: int
    position: tuple[int, ...]
    """Of a field in its shard, or of a guidance row."""
    least: int
    """Its stamp, or in the view its run. Later commits only raise that."""

    def stands_in(self, view: StoreView) -> bool:
        slot, layout = Slot(*self[:4]), view.layout
        if layout.is_pruned(slot.time):
            return True
        if not view.holds(slot):
            return False
        if layout.kind == "guidance":
            found = view.table(modified_table(slot.variable))[(*layout.position(*slot[1:3]), *self.position)]
        elif layout.kind == "latest":
            found = view.table(SOURCE_RUN).read(row := layout.time.position(slot.time), row + 1).max()
        else:
            trailer = view.format(slot.variable).trailer(view.key(slot))
            found = view.expects(slot) and (trailer.stamps[tuple(self.position)] if trailer else 0)
        return bool(found >= self.least)
