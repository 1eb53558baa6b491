"""Take deliveries into a store of observations."""

from jma_ingest.stores.observations.layout import ObservationsLayout
from jma_ingest.stores.series.clearing import clear_changed_blocks
from jma_ingest.stores.writing.merge import merge_shards
from jma_ingest.stores.writing.update import Update
from jma_ingest.stores.writing.writer import Merged, OpenCommit, Writer


class ObservationsWriter(Writer):
    def __init__(self, commit: OpenCommit, store: str) -> None:
        self._commit = commit
        self._frames = commit.edit(store, commit.layout(store, ObservationsLayout))
        self.editors = [self._frames]

    def merge(self, update: Update) -> Merged:
        return merge_shards(self._frames, update, self._commit.pool, self._commit.protected)

    def finish(self) -> None:
        clear_changed_blocks(self._frames)
        self._commit.announce_news(self._frames)
