"""Comparing a delivery with what the stores hold of it."""

from collections.abc import Collection, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jma_ingest.checks.originals import Original
from jma_ingest.commit.contest import Fields
from jma_ingest.errors import DeliveryError, StoreError
from jma_ingest.formats.source import Source
from jma_ingest.formats.unwrap import Delivery
from jma_ingest.pipeline.precedence import LOWEST_STAMP, member_datings
from jma_ingest.pipeline.stage import encode_level
from jma_ingest.plan.as_stored import OtherNamesError, other_names
from jma_ingest.plan.gridded import Layers, Plan
from jma_ingest.plan.planner import Planner
from jma_ingest.plan.walk import is_bundle, open_bundle, plan_delivery
from jma_ingest.storage import Storage
from jma_ingest.store.arrays import modified_table
from jma_ingest.store.compression import decompress_tile
from jma_ingest.store.description import read_layout
from jma_ingest.store.history import History, level_marks, row_mark
from jma_ingest.store.layout import Slot, folder_of
from jma_ingest.store.shard import Chunks, Stamps
from jma_ingest.store.steady import gather_steadily
from jma_ingest.store.update import Dating, RowUpdate, ShardUpdate
from jma_ingest.store.view import StoreView, open_view
from jma_ingest.tasks import Progress
from jma_ingest.text import printable


class Finding(Enum):
    LACKS = auto()
    """The store lacks something that the file can supply."""
    HAS_EARLIER_VALUES = auto()
    """The store has other values, which are sound, from a file that ranks lower."""
    HAS_OTHER_VALUES = auto()
    """The store has other values, which are sound, under this file's own stamp."""
    NOT_COMPARED = auto()
    """The store was loaded with settings that have not been given."""
    UNREADABLE = auto()


_WORDS = {
    Finding.LACKS: "{what} differs from this file{more}",
    Finding.HAS_EARLIER_VALUES: "{what} differs from this file{more}; its values are from an earlier one, "
    "and `jma-ingest load` replaces them",
    Finding.HAS_OTHER_VALUES: "{what} differs from this file{more}; its checksums hold, so if this file is "
    "the right one, `touch` it and `jma-ingest load` it",
}


class Difference(NamedTuple):
    path: Path
    finding: Finding
    text: str
    member: int | None = None
    """Its number, in a bundle."""


@dataclass
class Comparer:
    storage: Storage
    planner: Planner
    pool: Executor
    progress: Progress
    damaged: Collection[tuple[str, Slot]]
    """The shards that were found to be lost or not the ones that were stored, each with its store's name."""

    def differences(self, original: Original) -> Iterator[Difference]:
        """Yield how its stores differ from it. Raise DeliveryError if it cannot be read."""
        with Delivery(original.path) as file:
            if is_bundle(self.planner, file.path):
                yield from self._of_bundle(original, file)
            else:
                yield from self._of_delivery(original, file, original.dating)

    def _of_bundle(self, original: Original, file: Delivery) -> Iterator[Difference]:
        bundle, bookmark = open_bundle(self.planner, file), original.bookmark
        datings = member_datings(bundle.members, original.arrival)
        members = [member for member in bundle.members if bookmark is None or bookmark.has(member)]
        with self.progress(printable(file.path.name), len(members)) as advance:
            for delivery in bundle.deliveries(members):
                number = delivery.member.number
                try:
                    with delivery:
                        for difference in self._of_delivery(original, delivery, datings[number]):
                            yield difference._replace(member=number)
                except (DeliveryError, StoreError) as error:
                    if bookmark:  # otherwise it may never have been stored
                        yield Difference(delivery.path, Finding.UNREADABLE, str(error), number)
                advance(1)

    def _of_delivery(self, original: Original, delivery: Delivery, dating: Dating) -> Iterator[Difference]:
        for planned in plan_delivery(
            self.planner, delivery, dating.stamp, lambda store: read_layout(self.storage, folder_of(store))
        ):
            for source, plan in planned.plans:
                if plan.update.store in original.stores:
                    plan.update.dating = dating
                    for finding, text in self._of_plan(source, plan, original.in_ledger):
                        yield Difference(delivery.path, finding, text)
            if isinstance(planned.error, OtherNamesError):
                yield Difference(delivery.path, Finding.NOT_COMPARED, planned.error.cause)
            elif planned.error and self.planner.stores_of(planned.name) & set(original.stores):
                raise planned.error

    def _of_plan(self, source: Source, plan: Plan, was_stored: bool) -> Iterator[tuple[Finding, str]]:
        update = plan.update
        if (view := open_view(self.storage, update.store)) is None:
            yield Finding.LACKS, f"its store, {update.store}, is gone"
            return
        slots = [shard.slot for shard in update.shards] + [Slot(*row[:3]) for row in update.rows]
        each = self.pool.map if update.shards else map

        def read(view: StoreView, numbers: Collection[int]) -> list[set[Finding]]:
            comparison = _PlanComparison(view, source, plan, was_stored, self.damaged)
            return list(each(comparison.findings, numbers))

        moments, found = np.array([slot.time for slot in slots]), np.empty(len(slots), object)
        try:
            gather_steadily(view, moments, moments, read, found)
        except StoreError as error:
            yield Finding.LACKS, str(error)
            return
        for finding, words in _WORDS.items():
            if wrong := list(
                dict.fromkeys(slot for slot, some in zip(slots, found, strict=True) if finding in some)
            ):
                more = f", as do {len(wrong) - 1:,} more" if len(wrong) > 1 else ""
                yield finding, words.format(what=f"{view.describe(wrong[0])} in {update.store}", more=more)


class _PlanComparison:
    """Compares a plan's shards or rows with a store. Fields that a later delivery won are passed over."""

    def __init__(
        self,
        view: StoreView,
        source: Source,
        plan: Plan,
        was_stored: bool,
        damaged: Collection[tuple[str, Slot]],
    ) -> None:
        self._view, self._source, self._plan = view, source, plan
        self._was_stored, self._damaged = was_stored, damaged
        self._history = History(view.storage, view.store)
        self._stamp = self._history.first_stamp(plan.update) or plan.update.dating.stamp

    def findings(self, number: int) -> set[Finding]:
        """Return what is amiss with one of the plan's shards or rows."""
        update, view = self._plan.update, self._view
        part = update.shards[number] if update.shards else update.rows[number]
        slot = part.slot if isinstance(part, ShardUpdate) else Slot(*part[:3])
        if view.layout.is_pruned(slot.time):
            return set()
        if not view.holds(slot):
            return {Finding.LACKS}
        if isinstance(part, RowUpdate):
            return self._of_row(slot, part._replace(modified=self._stamp))
        found = self._of_shard(part._replace(stamps=np.where(part.stamps > 0, self._stamp, 0)))
        return {Finding.LACKS} if found and (view.store, slot) in self._damaged else found

    def _of_row(self, slot: Slot, row: RowUpdate) -> set[Finding]:
        view = self._view
        index = view.layout.position(row.time, row.lead) + row.position
        stored = view.table(modified_table(row.variable))[index]
        differs = not np.array_equal(view.table(row.variable)[index], row.values, equal_nan=True)
        if stored > row.modified or (stored == row.modified and not differs):
            return set()
        if stored == row.modified and self._history.has_lost_tie(slot, row_mark(row)):
            return set()
        return self._classify(np.array([row.modified]), np.array([stored]), np.array([differs]))

    def _of_shard(self, shard: ShardUpdate) -> set[Finding]:
        view, slot = self._view, shard.slot
        stored = view.format(slot.variable).whole(view.key(slot)) if view.expects(slot) else None
        if stored is None:
            return set() if self._is_under_another_name(slot) else {Finding.LACKS}
        stamps = stored.trailer.stamps
        contested = (stamps > 0) & (stamps <= shard.stamps)
        differing = self._differing(shard, self._plan.pieces[slot], stored.chunks, contested)
        found = self._classify(shard.stamps, stamps, differing)
        if (contested & (stamps == shard.stamps)).any() and _lacks_labels(view, shard):
            found.add(Finding.LACKS)
        return found

    def _is_under_another_name(self, slot: Slot) -> bool:
        view = self._view
        others = (slot._replace(variable=name) for name in other_names(view.layout, slot.variable))
        return (view.store, slot) not in self._damaged and any(map(view.trailer, others))

    def _differing(self, shard: ShardUpdate, layers: Layers, stored: Chunks, among: Fields) -> Fields:
        """Return the fields whose values are not the stored ones, but for those known to have lost a tie."""
        geometry, differing = self._view.layout.gridded, np.zeros_like(among)
        per_level = len(stored) // len(among)
        for level in np.flatnonzero(among.any(axis=1)).tolist():
            offered = list(encode_level(self._source, geometry, layers[level]))
            for pair in zip(offered, stored[level * per_level :], strict=False):
                if pair[0] != pair[1]:
                    left, right = (decompress_tile(geometry, chunk).view(np.uint32) for chunk in pair)
                    differing[level] |= among[level] & (left != right).any(axis=(1, 2))
            if differing[level].any():
                marks = level_marks(geometry, shard, level, offered)
                differing[level] &= ~np.array(
                    [self._history.has_lost_tie(shard.slot, mark) for mark in marks]
                )
        return differing

    def _classify(self, offered: Stamps, stored: Stamps, differing: Fields) -> set[Finding]:
        filled, is_lower = stored > 0, stored < offered
        # A lower stamp on the same values matters if this file was stored, or if mending had to guess it.
        lacks_stamp = is_lower & ~differing & (self._was_stored | (stored < LOWEST_STAMP))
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
