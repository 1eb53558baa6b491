"""Take deliveries into a store of runs, and bring its rain and its `_latest` view up to date."""

from dataclasses import replace
from functools import partial

from jma_ingest.stores.completeness.marking import mark_complete_runs, show_newest_complete_run
from jma_ingest.stores.latest.growth import latest_layout
from jma_ingest.stores.latest.layout import LatestLayout
from jma_ingest.stores.latest.writing import refresh_latest
from jma_ingest.stores.layout.axis import covering
from jma_ingest.stores.layout.base import Layout, Layouts, Slot
from jma_ingest.stores.names import latest_of, product_of
from jma_ingest.stores.reading.listing import stored_slots
from jma_ingest.stores.runs.judging import is_run_complete
from jma_ingest.stores.runs.layout import RunsLayout
from jma_ingest.stores.runs.rain import derive_rain
from jma_ingest.stores.series.clearing import clear_changed_blocks
from jma_ingest.stores.writing.editor import Editor
from jma_ingest.stores.writing.merge import merge_shards
from jma_ingest.stores.writing.update import Update
from jma_ingest.stores.writing.writer import Merged, OpenCommit, Writer


class RunsWriter(Writer):
    @staticmethod
    def layouts_needed(update: Update, current: Layouts) -> dict[str, Layout]:
        needed = Writer.layouts_needed(update, current)
        runs = needed[update.store]
        if isinstance(runs, RunsLayout) and runs.has_latest:
            latest = latest_of(update.store)
            needed[latest] = latest_layout(current[latest], runs, update.times_and_leads())
        return needed

    def __init__(self, commit: OpenCommit, store: str) -> None:
        self._commit = commit
        self._updates: list[Update] = []
        self._offered: set[Slot] = set()
        """Every slot that was delivered counts as offered, even if it lost or was there already."""
        self._changed: set[Slot] = set()
        self._runs = commit.edit(store, commit.layout(store, RunsLayout))
        self._latest = self._edit_latest() if self._runs.layout.has_latest else None
        self.editors = [self._runs, self._latest] if self._latest else [self._runs]

    def _edit_latest(self) -> Editor[LatestLayout]:
        """Return an editor of the `_latest` view. If the view has been deleted, arrange to refill it."""
        commit, runs = self._commit, self._runs
        name = latest_of(runs.store)
        layout = commit.layout(name, LatestLayout)
        stored = commit.stored[runs.store]
        if stored and not commit.stored[name]:
            # Offer every stored slot. With the new files alone, the view could show an old run as the newest.
            self._offered = set(
                filter(stored.has_place_for, stored_slots(runs.storage, runs.folder, runs.layout))
            )
            layout = replace(layout, time=covering(layout.time, {slot.valid_time for slot in self._offered}))
        return commit.edit(name, layout)

    def merge(self, update: Update) -> Merged:
        merged = merge_shards(self._runs, update, self._commit.pool, self._commit.protected)
        self._updates.append(update)
        self._offered.update(shard.slot for shard in update.shards)
        self._changed |= merged.changed
        return merged

    def finish(self) -> None:
        commit, runs = self._commit, self._runs
        steps = derive_rain(runs, self._offered, self._changed, commit.pool, self._updates)
        runs.news.note_derived(steps)
        commit.announce_news(runs)
        product = commit.products.get(product_of(runs.store))
        mark_complete_runs(runs, runs.news.added, partial(is_run_complete, runs, product))
        if self._latest:
            refresh_latest(runs, self._latest, self._offered, self._changed | steps)
            clear_changed_blocks(self._latest)
            show_newest_complete_run(self._latest, runs.layout.newest_complete_run)
