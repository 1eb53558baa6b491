"""Remember what could not be built of a series, so that it is not tried and reported at every poll."""

import logging
from time import monotonic
from typing import NamedTuple

from jma_ingest import times
from jma_ingest.backends import Storage
from jma_ingest.errors import DamageError, StorageError, StoreError
from jma_ingest.stores.layout.gridded import FramesLayout
from jma_ingest.stores.names import series_of
from jma_ingest.stores.reading.reader import open_reader_of_kind
from jma_ingest.zarr_io.metadata import folder_of

_RETRY_AFTER = 3600
_RETRY_DAMAGED_FRAME_AFTER = times.DAY

log = logging.getLogger(__name__)


class _Failure(NamedTuple):
    message: str
    expires: float
    """At this time, by the monotonic clock, the build is tried and reported again in any case."""
    damaged_frame: str | None = None
    """If one of the source's shards is to blame, its key is kept here."""


class Failures:
    """A series can fail in single blocks or as a whole. Both are remembered here, for one store."""

    def __init__(self, storage: Storage, store: str) -> None:
        self._storage = storage
        self._store = store
        self._folder = folder_of(series_of(store))
        self._of_blocks: dict[int, _Failure] = {}
        self._of_series: _Failure | None = None

    def __contains__(self, start: int) -> bool:
        return start in self._of_blocks

    def messages(self) -> tuple[str, ...]:
        return tuple(failure.message for failure in (*self._of_blocks.values(), self._of_series) if failure)

    def add(self, start: int, error: Exception) -> None:
        """Log and remember that a block could not be built."""
        message = f"{self._folder}: cannot build the block from {times.iso(start)}: {error}"
        log.error("%s", message)
        frame = error.key if isinstance(error, DamageError) and self._is_damaged_frame(error.key) else None
        wait = _RETRY_DAMAGED_FRAME_AFTER if frame else _RETRY_AFTER
        self._of_blocks[start] = _Failure(message, monotonic() + wait, frame)

    def add_of_series(self, error: Exception) -> None:
        """Log that no block could be tried, unless the same was logged within the hour."""
        message = f"{self._folder}: cannot be brought up to date: {error}"
        known = self._of_series
        if known is None or known.message != message or monotonic() >= known.expires:
            log.error("%s", message)
            self._of_series = _Failure(message, monotonic() + _RETRY_AFTER)

    def forget_of_series(self) -> None:
        self._of_series = None

    def worth_trying(self, due: list[int]) -> list[int]:
        """Return the due blocks that have no failure standing against them, and forget all other failures.

        A block with a damaged frame is tried as soon as that frame is mended or gone. To find that out,
        only the one frame is read.
        """
        self._of_blocks = {
            start: failure
            for start, failure in self._of_blocks.items()
            if start in due and self._still_stands(failure)
        }
        return [start for start in due if start not in self._of_blocks]

    def _still_stands(self, failure: _Failure) -> bool:
        if monotonic() >= failure.expires:
            return False
        return failure.damaged_frame is None or self._is_damaged_frame(failure.damaged_frame)

    def _is_damaged_frame(self, key: str) -> bool:
        """Say whether a key names one of the source's shards, and reading that shard finds it damaged."""
        variable, _, name = key.removeprefix(f"{folder_of(self._store)}/").partition("/")
        try:
            source = open_reader_of_kind(self._storage, self._store, FramesLayout)
            if source and variable in source.layout.variables:
                slot = source.layout.slot_of(variable, name)
                if slot and source.trailer(slot):
                    source.shard_format(variable).whole(key)
        except (StoreError, StorageError) as error:
            return isinstance(error, DamageError) and error.key == key
        return False
