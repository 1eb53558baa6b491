"""Enter a delivered shard in a store's tables."""

from typing import Any, Protocol

import numpy as np

from jma_ingest.stores.layout.arrays import PRESENT
from jma_ingest.stores.layout.base import Slot
from jma_ingest.stores.layout.gridded import GriddedLayout
from jma_ingest.stores.reading.reader import LayoutType
from jma_ingest.stores.runs.layout import DELIVERED
from jma_ingest.stores.writing.update import ShardUpdate
from jma_ingest.zarr_io.array import Array

_MISSING_WORD = 2**64 - 1
"""GRIB marks a value as missing by setting all of its bits."""
_STATUS_WORD_NUMBERS = {"radar_status": 0, "calibration_status": 1}
"""Each table by radar site is filled from the shard's status word with this number."""


class Tables(Protocol[LayoutType]):
    """Entries can be made in an editor, or in anything else that holds a store's tables in memory."""

    arrays: dict[str, Array]

    @property
    def layout(self) -> LayoutType: ...

    def table(self, name: str) -> Any:
        """Return the table with this name, as something that is indexed like a NumPy array."""

    def set_period(self, slot: Slot, period: int) -> None: ...


def record_shard(store: Tables[GriddedLayout], shard: ShardUpdate, won: bool) -> None:
    """Mark a shard's members as delivered. If any of its fields has `won`, enter its period and status."""
    layout = store.layout
    slot = shard.slot
    position = layout.position(slot.time, slot.lead)
    variable = layout.variables[slot.variable]
    members = np.asarray(shard.precedences.any(axis=0))
    present = store.table(PRESENT)
    present[position] = present[position] | (members if layout.geometry.members else members[0])
    if DELIVERED in store.arrays and not layout.is_derived(slot.variable):
        entry: tuple[int, ...] = (position[0], layout.elements.index(slot.variable))
        if variable.on_levels:
            entry = (*entry, slot.shard_number)
        store.table(DELIVERED)[entry] = True
    if not won:
        return
    if variable.has_period:
        store.set_period(slot, shard.labels.period or 0)
    if shard.labels.status_words:
        _record_status(store, position, shard.labels.status_words)


def _record_status(store: Tables[GriddedLayout], position: tuple[int, ...], words: tuple[int, ...]) -> None:
    """Fill the tables of radar status at one time. A word has two bits for each site, lowest first."""
    for name in store.layout.status:
        table = store.table(name)
        if name == "status_words":
            table[position] = np.array(words, np.uint64)
            continue
        word = words[_STATUS_WORD_NUMBERS[name]]
        if word == _MISSING_WORD:
            table[position] = -1
        else:
            sites = range(len(store.layout.labels["site"]))
            table[position] = [(word >> (2 * site)) & 0b11 for site in sites]
