"""The entries that a delivery makes in a store's tables."""

from typing import Any, Protocol

import numpy as np

from jma_ingest.stores.layout.arrays import Array, modified_table
from jma_ingest.stores.layout.base import RAIN, Layout, Slot
from jma_ingest.stores.writing.update import RowUpdate, ShardUpdate

_ALL_ONES = 2**64 - 1
_WORD_OF = {"radar_status": 0, "calibration_status": 1}


class Tables(Protocol):
    layout: Layout
    arrays: dict[str, Array]

    def table(self, name: str) -> Any:
        """Something indexed like a NumPy array."""

    def set_period(self, slot: Slot, period: int) -> None: ...


def record_shard(store: Tables, shard: ShardUpdate, won: bool) -> None:
    layout, slot = store.layout, shard.slot
    position, variable = layout.position(slot.time, slot.lead), layout.variables[slot.variable]
    members = np.asarray(shard.precedences.any(axis=0))
    present = store.table("present")
    present[position] = present[position] | (members if layout.gridded.members else members[0])
    if "delivered" in store.arrays and not (slot.variable == RAIN and layout.derives_rain):
        level = (slot.shard_number,) if variable.on_levels else ()
        store.table("delivered")[(position[0], layout.elements.index(slot.variable), *level)] = True
    if not won:
        return
    if variable.has_period:
        store.set_period(slot, shard.labels.period or 0)
    if shard.labels.status_words:
        for name in layout.status:
            if name == "status_words":
                store.table(name)[position] = np.array(shard.labels.status_words, np.uint64)
            else:
                word = shard.labels.status_words[_WORD_OF[name]]
                sites = range(len(layout.labels["site"]))
                store.table(name)[position] = (
                    -1 if word == _ALL_ONES else [word >> 2 * site & 3 for site in sites]
                )


def record_row(store: Tables, row: RowUpdate, won: bool) -> None:
    slot = store.layout.position(row.time, row.lead)
    store.table("present")[(*slot, row.position[-1])] = True
    if won:
        store.table(modified_table(row.variable))[slot + row.position] = row.modified
        store.table(row.variable)[slot + row.position] = row.values
