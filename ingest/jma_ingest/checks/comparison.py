"""Comparing a delivery with what the stores hold of it."""

from collections.abc import Collection, Iterator
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jma_ingest.errors import DeliveryError, StoreError
from jma_ingest.formats.source import Source
from jma_ingest.formats.unwrap import Delivery
from jma_ingest.pipeline.bookmark import Bookmark
from jma_ingest.pipeline.precedence import member_stamps
from jma_ingest.pipeline.stage import encode_level
from jma_ingest.plan.gridded import Layers, Plan
from jma_ingest.plan.planner import Planner
from jma_ingest.plan.walk import is_bundle, open_bundle, plan_delivery
from jma_ingest.storage import Storage
from jma_ingest.store.arrays import modified_table
from jma_ingest.store.compression import decompress_tile
from jma_ingest.store.description import read_layout
from jma_ingest.store.layout import Slot, folder_of
from jma_ingest.store.steady import gather_steadily
from jma_ingest.store.update import RowUpdate, ShardUpdate
from jma_ingest.store.view import StoreView, open_view
from jma_ingest.tasks import Progress
from jma_ingest.text import printable


class Original(NamedTuple):
    """A delivery or bundle that still exists."""

    path: Path
    stamp: int
    stores: Collection[str]
    in_ledger: bool = True
    bookmark: Bookmark | None = None
    """Which members of a bundle were stored, if that is known."""


class Difference(NamedTuple):
    path: Path
    text: str
    member: int | None = None
    """Its number, in a bundle."""
    unmended: bool = False


def differences(
    storage: Storage, planner: Planner, pool: Executor, progress: Progress, original: Original
) -> Iterator[Difference]:
    """What its stores lack of it. Raises DeliveryError if it cannot be read."""
    stamp, bookmark = original.stamp, original.bookmark
    compare = partial(_compare_delivery, storage, planner, pool, original.stores)
    with Delivery(original.path) as file:
        if not is_bundle(planner, file.path):
            yield from (Difference(file.path, text) for text in compare(file, stamp))
            return
        bundle = open_bundle(planner, file)
        stamps = member_stamps(bundle.members, stamp)
        members = [member for member in bundle.members if bookmark is None or bookmark.has(member)]
        with progress(printable(file.path.name), len(members)) as advance:
            for delivery in bundle.deliveries(members):
                number = delivery.member.number
                try:
                    with delivery:
                        for text in compare(delivery, stamps[number]):
                            yield Difference(delivery.path, text, number)
                except (DeliveryError, StoreError) as error:
                    if bookmark:  # otherwise it may never have been stored
                        yield Difference(delivery.path, str(error), number, unmended=True)
                advance(1)


def _compare_delivery(
    storage: Storage,
    planner: Planner,
    pool: Executor,
    stores: Collection[str],
    delivery: Delivery,
    stamp: int,
) -> Iterator[str]:
    for planned in plan_delivery(
        planner, delivery, stamp, lambda store: read_layout(storage, folder_of(store))
    ):
        for source, plan in planned.plans:
            if plan.update.store in stores:
                yield from _compare(storage, pool, source, plan)
        if planned.error and planner.stores_of(planned.name) & set(stores):
            raise planned.error


def _compare(storage: Storage, pool: Executor, source: Source, plan: Plan) -> Iterator[str]:
    update = plan.update
    if (view := open_view(storage, update.store)) is None:
        yield f"its store, {update.store}, is gone"
        return
    slots = [shard.slot for shard in update.shards] + [Slot(*row[:3]) for row in update.rows]
    parts: list[ShardUpdate | RowUpdate] = [*update.shards, *update.rows]

    def agrees(view: StoreView, number: int) -> bool:
        slot, part = slots[number], parts[number]
        if view.layout.is_pruned(slot.time) or not view.holds(slot):
            return view.layout.is_pruned(slot.time)
        if isinstance(part, RowUpdate):
            return _row_agrees(view, part)
        return _shard_agrees(view, source, part, plan.pieces[slot])

    try:
        each = pool.map if update.shards else map
        moments, agreed = np.array([slot.time for slot in slots]), np.zeros(len(slots), np.bool_)
        gather_steadily(
            view, moments, moments, lambda view, some: list(each(partial(agrees, view), some)), agreed
        )
    except StoreError as error:
        yield str(error)
        return
    if wrong := list(dict.fromkeys(slot for slot, same in zip(slots, agreed, strict=True) if not same)):
        others = f", as do {len(wrong) - 1:,} more" * (len(wrong) > 1)
        yield f"{view.describe(wrong[0])} in {update.store} differs from this file{others}"


def _row_agrees(view: StoreView, row: RowUpdate) -> bool:
    index = view.layout.position(row.time, row.lead) + row.position
    stamp = view.table(modified_table(row.variable))[index]
    same = np.array_equal(view.table(row.variable)[index], row.values, equal_nan=True)
    return bool(stamp > row.modified or (same and stamp == row.modified))


def _shard_agrees(view: StoreView, source: Source, shard: ShardUpdate, layers: Layers) -> bool:
    """Fields that a later delivery has replaced are passed over."""
    geometry, slot = view.layout.gridded, shard.slot
    stored = view.format(slot.variable).whole(view.key(slot)) if view.expects(slot) else None
    if stored is None or (stored.trailer.stamps < shard.stamps).any():
        return False
    ours = (stored.trailer.stamps == shard.stamps) & (shard.stamps > 0)
    if ours.any() and _lacks_labels(view, shard):
        return False
    chunks = iter(stored.chunks)
    for pieces, members in zip(layers, ours, strict=True):
        for expected in encode_level(source, geometry, pieces if members.any() else ()):
            if (found := next(chunks)) != expected and members.any():
                left, right = (decompress_tile(geometry, chunk)[members] for chunk in (expected, found))
                if not np.array_equal(left, right, equal_nan=True):
                    return False
    return True


def _lacks_labels(view: StoreView, shard: ShardUpdate) -> bool:
    """Version 1 has a shard's period and status in the tables alone."""
    slot, labels = shard.slot, shard.labels
    position = view.layout.position(slot.time, slot.lead)
    if view.layout.variables[slot.variable].has_period and labels.period and not view.period(slot):
        return True
    blank = [(view.table(name)[position] == view.arrays[name].fill).all() for name in view.layout.status]
    return bool(blank) and all(blank) and labels.status_words[:1] not in ((), (0,), (2**64 - 1,))
