"""Comparing the shards or rows that a delivery gives with those in one store."""

from collections.abc import Collection
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from jma_ingest.formats.source import Source
from jma_ingest.pipeline.decoding import encode_level
from jma_ingest.pipeline.precedence import LOWEST_STAMP
from jma_ingest.plan.as_stored import other_names
from jma_ingest.plan.gridded import Plan
from jma_ingest.stores.corrections.contest import Fields
from jma_ingest.stores.corrections.fields import differing_members, level_marks, on_level, row_mark
from jma_ingest.stores.corrections.history import History
from jma_ingest.stores.layout.arrays import modified_table
from jma_ingest.stores.layout.base import Slot
from jma_ingest.stores.reading.reader import StoreView
from jma_ingest.stores.writing.update import RowUpdate, ShardUpdate
from jma_ingest.zarr_io.shard import Chunks, Stamps


class Finding(Enum):
    LACKS = auto()
    """The store lacks something that the file can supply."""
    HAS_EARLIER_VALUES = auto()
    """The store has other values, which are sound, from a file that ranks lower."""
    HAS_OTHER_VALUES = auto()
    """The store has other values, which are sound, under this file's own stamp."""
    NOT_COMPARED = auto()
    """It takes settings that have not been given."""
    UNREADABLE = auto()


@dataclass
class PlanComparison:
    """Compares a plan's shards or rows with a store. Fields that a later delivery won are passed over."""

    view: StoreView
    source: Source
    plan: Plan
    stamp: int
    was_stored: bool
    is_configured: bool
    damaged: Collection[tuple[str, Slot]]

    def __post_init__(self) -> None:
        self._history = History(self.view.storage, self.view.store)

    def findings(self, number: int) -> set[Finding]:
        """Return what is amiss with one of the plan's shards or rows."""
        update, view = self.plan.update, self.view
        part = update.shards[number] if update.shards else update.rows[number]
        slot = part.slot if isinstance(part, ShardUpdate) else Slot(*part[:3])
        if view.layout.is_pruned(slot.time) or self._is_under_another_name(slot):
            return set()
        if not view.holds(slot):
            moves_axis = slot.time < view.layout.time.start or slot.lead not in (None, *view.layout.leads)
            may_be_unwanted = moves_axis and not self.was_stored and not self.is_configured
            return {Finding.NOT_COMPARED if may_be_unwanted else Finding.LACKS}
        if isinstance(part, RowUpdate):
            return self._of_row(slot, part._replace(modified=self.stamp))
        found = self._of_shard(part.restamped(self.stamp))
        return {Finding.LACKS} if found and (view.store, slot) in self.damaged else found

    def _is_under_another_name(self, slot: Slot) -> bool:
        """Say whether the slot was filled while its parameter had another name, and only then."""
        view = self.view
        others = [slot._replace(variable=name) for name in other_names(self.plan, slot.variable, view.layout)]
        if not others or (view.store, slot) in self.damaged:
            return False
        return view.trailer(slot) is None and any(map(view.trailer, others))

    def _of_row(self, slot: Slot, row: RowUpdate) -> set[Finding]:
        view = self.view
        index = view.layout.position(row.time, row.lead) + row.position
        stored = view.table(modified_table(row.variable))[index]
        differs = not np.array_equal(view.table(row.variable)[index], row.values, equal_nan=True)
        if stored > row.modified or (stored == row.modified and not differs):
            return set()
        if stored == row.modified and self._has_lost_tie(slot, row_mark(row)):
            return set()
        return self._classify(np.array([row.modified]), np.array([stored]), np.array([differs]))

    def _of_shard(self, shard: ShardUpdate) -> set[Finding]:
        view, slot = self.view, shard.slot
        stored = view.format(slot.variable).whole(view.key(slot)) if view.expects(slot) else None
        if stored is None:
            return {Finding.LACKS}
        stamps = stored.trailer.stamps
        contested = (stamps > 0) & (stamps <= shard.stamps)
        differing = self._differing(shard, stamps, stored.chunks, contested)
        found = self._classify(shard.stamps, stamps, differing)
        if (contested & (stamps == shard.stamps)).any() and _lacks_labels(view, shard):
            found.add(Finding.LACKS)
        return found

    def _differing(self, shard: ShardUpdate, stamps: Stamps, stored: Chunks, among: Fields) -> Fields:
        """Return the fields whose values are not the stored ones, but for those known to have lost a tie."""
        geometry, differing = self.view.layout.gridded, np.zeros_like(among)
        for level in np.flatnonzero(among.any(axis=1)).tolist():
            offered = list(encode_level(self.source, geometry, self.plan.pieces[shard.slot][level]))
            differing[level] = differing_members(
                geometry, offered, on_level(geometry, stored, level), among[level]
            )
            if (ties := differing[level] & (stamps[level] == self.stamp)).any():
                marks = level_marks(geometry, shard, level, offered)
                differing[level] &= ~(ties & [self._has_lost_tie(shard.slot, mark) for mark in marks])
        return differing

    def _has_lost_tie(self, slot: Slot, mark: str) -> bool:
        return self._history.lost_tie_under(slot, mark) is not None

    def _classify(self, offered: Stamps, stored: Stamps, differing: Fields) -> set[Finding]:
        filled, is_lower = stored > 0, stored < offered
        # A lower stamp on the same values matters if this file was stored, or if mending had to guess it.
        lacks_stamp = is_lower & ~differing & (self.was_stored | (stored < LOWEST_STAMP))
        fields = {
            Finding.LACKS: (is_lower & ~filled) | lacks_stamp,
            Finding.HAS_EARLIER_VALUES: is_lower & filled & differing,
            Finding.HAS_OTHER_VALUES: (stored == offered) & differing,
        }
        return {finding for finding, which in fields.items() if which.any()}


def _lacks_labels(view: StoreView, shard: ShardUpdate) -> bool:
    """Version 1 has a shard's period and status in the tables alone."""
    slot, labels = shard.slot, shard.labels
    position = view.layout.position(slot.time, slot.lead)
    if view.layout.variables[slot.variable].has_period and labels.period and not view.period(slot):
        return True
    blank = [(view.table(name)[position] == view.arrays[name].fill).all() for name in view.layout.status]
    return bool(blank) and all(blank) and labels.status_words[:1] not in ((), (0,), (2**64 - 1,))
