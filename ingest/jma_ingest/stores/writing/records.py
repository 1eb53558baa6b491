"""The entries that a delivery makes in a store's tables."""

from typing import Any, Protocol

import numpy as np

from jma_ingest.stores.layout.arrays import PRESENT
from jma_ingest.stores.layout.base import Slot
from jma_ingest.stores.layout.gridded import GriddedLayout
from jma_ingest.stores.reading.reader import LayoutType
from jma_ingest.stores.runs.layout import DELIVERED
from jma_ingest.stores.writing.update import ShardUpdate
from jma_ingest.zarr_io.array import Array

_ALL_ONES = 2**64 - 1
_WORD_OF = {"radar_status": 0, "calibration_status": 1}


class Tables(Protocol[LayoutType]):
    """An editor is one of these, and so is anything else that holds a store's tables in memory."""

    arrays: dict[str, Array]

    @property
    def layout(self) -> LayoutType: ...

    def table(self, name: str) -> Any:
        """Something indexed like a NumPy array."""

    def set_period(self, slot: Slot, period: int) -> None: ...


def record_shard(store: Tables[GriddedLayout], shard: ShardUpdate, won: bool) -> None:
    layout, slot = store.layout, shard.slot
    position, variable = layout.position(slot.time, slot.lead), layout.variables[slot.variable]
    members = np.asarray(shard.precedences.any(axis=0))
    present = store.table(PRESENT)
    present[position] = present[position] | (members if layout.geometry.members else members[0])
    if DELIVERED in store.arrays and not layout.is_derived(slot.variable):
        level = (slot.shard_number,) if variable.on_levels else ()
        store.table(DELIVERED)[(position[0], layout.elements.index(slot.variable), *level)] = True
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
