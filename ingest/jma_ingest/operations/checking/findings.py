"""Compare the shards, or the rows of guidance, that a delivery gives with those in one store."""

from collections.abc import Collection
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from jma_ingest.formats.source import Source
from jma_ingest.pipeline.decoding import encode_level
from jma_ingest.pipeline.precedence import LOWEST_PRECEDENCE
from jma_ingest.plan.as_stored import other_names
from jma_ingest.plan.gridded import Plan
from jma_ingest.stores.corrections.contest import Fields
from jma_ingest.stores.corrections.fields import differing_members, level_marks, on_level, row_mark
from jma_ingest.stores.corrections.history import History
from jma_ingest.stores.guidance.layout import precedence_table
from jma_ingest.stores.layout.base import Slot
from jma_ingest.stores.layout.by_run import leads_of
from jma_ingest.stores.layout.gridded import GriddedLayout
from jma_ingest.stores.reading.reader import AnyReader, GriddedReader
from jma_ingest.stores.writing.update import RowUpdate, ShardUpdate
from jma_ingest.zarr_io.geometry import Geometry
from jma_ingest.zarr_io.shard import Chunks, Precedences


class Finding(Enum):
    """A finding is the way in which a store differs from a file."""

    LACKS = auto()
    """The store lacks something that the file can supply."""
    HAS_EARLIER_VALUES = auto()
    """The store has other values, which are sound, from a file that ranks lower."""
    HAS_OTHER_VALUES = auto()
    """The store has other values, which are sound, at this file's own precedence."""
    NOT_COMPARED = auto()
    """The comparison needs settings that have not been given."""
    UNREADABLE = auto()
    """The file was stored, but cannot be read again."""


@dataclass
class PlanComparison:
    """A plan's shards or guidance rows are compared with a store, except fields that a later file won."""

    reader: AnyReader
    source: Source
    plan: Plan
    precedence: int
    was_stored: bool
    is_configured: bool
    damaged: Collection[tuple[str, Slot]]

    def __post_init__(self) -> None:
        self._history = History(self.reader.storage, self.reader.store)

    def findings(self, number: int) -> set[Finding]:
        """Return what is amiss with one of the plan's shards or rows of guidance."""
        update, reader = self.plan.update, self.reader
        part = update.shards[number] if update.shards else update.rows[number]
        slot = part.slot
        if reader.layout.is_pruned(slot.time) or self._is_under_another_name(slot):
            return set()
        if not reader.layout.has_place_for(slot):
            has_new_lead = slot.lead is not None and slot.lead not in leads_of(reader.layout)
            moves_axis = slot.time < reader.layout.time.start or has_new_lead
            may_be_unwanted = moves_axis and not self.was_stored and not self.is_configured
            return {Finding.NOT_COMPARED if may_be_unwanted else Finding.LACKS}
        if isinstance(part, RowUpdate):
            return self._of_row(slot, part._replace(precedence=self.precedence))
        found = self._of_shard(part.with_precedence(self.precedence))
        return {Finding.LACKS} if found and (reader.store, slot) in self.damaged else found

    def _is_under_another_name(self, slot: Slot) -> bool:
        """Say whether the slot was filled while its parameter had another name, and only then."""
        reader = self.reader.of_kind(GriddedLayout)
        if reader is None:
            return False
        others = [
            slot._replace(variable=name) for name in other_names(self.plan, slot.variable, reader.layout)
        ]
        if not others or (reader.store, slot) in self.damaged:
            return False
        return reader.trailer(slot) is None and any(map(reader.trailer, others))

    def _of_row(self, slot: Slot, row: RowUpdate) -> set[Finding]:
        reader = self.reader
        index = reader.layout.position(row.time, row.lead) + row.position
        stored = reader.table(precedence_table(row.variable))[index]
        differs = not np.array_equal(reader.table(row.variable)[index], row.values, equal_nan=True)
        if stored > row.precedence or (stored == row.precedence and not differs):
            return set()
        if stored == row.precedence and self._has_lost_tie(slot, row_mark(row)):
            return set()
        return self._classify(np.array([row.precedence]), np.array([stored]), np.array([differs]))

    def _of_shard(self, shard: ShardUpdate) -> set[Finding]:
        reader = self.reader.of_kind(GriddedLayout)
        slot = shard.slot
        if reader is None:
            return {Finding.LACKS}
        stored = reader.shard_format(slot.variable).whole(reader.key(slot)) if reader.expects(slot) else None
        if stored is None:
            return {Finding.LACKS}
        precedences = stored.trailer.precedences
        contested = (precedences > 0) & (precedences <= shard.precedences)
        differing = self._differing(reader.layout.geometry, shard, precedences, stored.chunks, contested)
        found = self._classify(shard.precedences, precedences, differing)
        if (contested & (precedences == shard.precedences)).any() and _lacks_labels(reader, shard):
            found.add(Finding.LACKS)
        return found

    def _differing(
        self, geometry: Geometry, shard: ShardUpdate, precedences: Precedences, stored: Chunks, among: Fields
    ) -> Fields:
        """Return the fields whose values are not the stored ones, except those known to have lost a tie."""
        differing = np.zeros_like(among)
        for level in np.flatnonzero(among.any(axis=1)).tolist():
            offered = list(encode_level(self.source, geometry, self.plan.pieces[shard.slot][level]))
            differing[level] = differing_members(
                geometry, offered, on_level(geometry, stored, level), among[level]
            )
            ties = differing[level] & (precedences[level] == self.precedence)
            if ties.any():
                marks = level_marks(geometry, shard, level, offered)
                differing[level] &= ~(ties & [self._has_lost_tie(shard.slot, mark) for mark in marks])
        return differing

    def _has_lost_tie(self, slot: Slot, mark: str) -> bool:
        return self._history.lost_tie_under(slot, mark) is not None

    def _classify(self, offered: Precedences, stored: Precedences, differing: Fields) -> set[Finding]:
        """Return the findings that follow from the fields' precedences and from whether they differ."""
        filled, is_lower = stored > 0, stored < offered
        # A lower precedence on the same values matters if this file was stored, or if mending guessed it.
        lacks_precedence = is_lower & ~differing & (self.was_stored | (stored < LOWEST_PRECEDENCE))
        fields = {
            Finding.LACKS: (is_lower & ~filled) | lacks_precedence,
            Finding.HAS_EARLIER_VALUES: is_lower & filled & differing,
            Finding.HAS_OTHER_VALUES: (stored == offered) & differing,
        }
        return {finding for finding, which in fields.items() if which.any()}


def _lacks_labels(reader: GriddedReader, shard: ShardUpdate) -> bool:
    """Say whether the tables lack a period or a status that the delivery gives.

    Format version 1 keeps these in the tables alone, so they cannot be mended from the shard.
    """
    slot, labels = shard.slot, shard.labels
    position = reader.layout.position(slot.time, slot.lead)
    if reader.layout.variables[slot.variable].has_period and labels.period and not reader.period(slot):
        return True
    blank = [
        (reader.table(name)[position] == reader.arrays[name].fill).all() for name in reader.layout.status
    ]
    gives_status = bool(labels.status_words) and labels.status_words[0] not in (0, 2**64 - 1)
    return gives_status and bool(blank) and all(blank)
