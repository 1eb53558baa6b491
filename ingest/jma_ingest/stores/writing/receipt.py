"""One field by which to tell that a store still has a commit, and has not been put back to before it."""

from typing import NamedTuple

from jma_ingest.stores.layout.arrays import SOURCE_RUN, modified_table
from jma_ingest.stores.layout.base import Slot
from jma_ingest.stores.reading.reader import StoreReader


class Receipt(NamedTuple):
    variable: str
    time: int
    lead: int | None
    shard_number: int
    position: tuple[int, ...]
    """Of a field in its shard, or of a guidance row."""
    least: int
    """Its stamp, or in the view its run. Later commits only raise that."""

    def stands_in(self, reader: StoreReader) -> bool:
        slot, layout = Slot(*self[:4]), reader.layout
        if layout.is_pruned(slot.time):
            return True
        if not reader.holds(slot):
            return False
        if layout.kind == "guidance":
            found = reader.table(modified_table(slot.variable))[
                (*layout.position(*slot[1:3]), *self.position)
            ]
        elif layout.kind == "latest":
            found = reader.table(SOURCE_RUN).read(row := layout.time.position(slot.time), row + 1).max()
        else:
            trailer = reader.format(slot.variable).trailer(reader.key(slot))
            found = reader.expects(slot) and (trailer.precedences[tuple(self.position)] if trailer else 0)
        return bool(found >= self.least)
