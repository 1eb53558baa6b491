"""Hand out the events of several stores, each at least once.

The cursor moves past an event only when the caller asks for the next one. If the caller fails or is killed
while it handles an event, it is therefore given the same event again.
"""

import heapq
import logging
import time
from collections.abc import Callable, Collection, Generator, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from jma_ingest import times
from jma_ingest.backends import Storage
from jma_ingest.commit.event_log import (
    NANOSECONDS,
    Entry,
    EventLog,
    stores_with_logs,
    stores_with_lost_events,
)
from jma_ingest.commit.events import EventKind
from jma_ingest.errors import StorageError
from jma_ingest.operations.events.cursor import Cursor, CursorFile
from jma_ingest.operations.events.positions import Missed, Position, read_after

_SECONDS_BETWEEN_LOOKS_AT_DISK = 0.025
_SECONDS_BETWEEN_LOOKS_AT_BUCKET = 1.0
_SECONDS_BETWEEN_LISTINGS_OF_BUCKET = 30.0

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Request:
    """A request says which events are wanted. Empty `stores` and `kinds` stand for all."""

    stores: Collection[str] = ()
    kinds: Collection[str] = ()
    since: int | str | None = None
    """Without a saved cursor, reading starts at this time or at `NOW`, or else at the oldest event."""
    cursor: Path | None = None
    follow: bool = False


class _Found(NamedTuple):
    """An entry has been read from a store's log, and this position follows it."""

    store: str
    entry: Entry
    position: Position

    def as_json(self) -> dict[str, Any]:
        recorded = self.entry.serial // NANOSECONDS
        return {
            "kind": str(self.entry.kind),
            "store": self.store,
            "time": times.iso(recorded if self.entry.time is None else self.entry.time),
            "recorded": times.iso(recorded),
            **self.entry.details,
            "id": f"{self.store}:{self.entry.serial}",
        }


class Follower:
    """A follower serves one request. It writes nothing but the cursor's file."""

    def __init__(
        self,
        storage: Storage,
        request: Request,
        should_stop: Callable[[], bool] = lambda: False,
        cursor: Cursor | None = None,
    ) -> None:
        """Decide where reading starts, so that `NOW` means the time of this call.

        A caller that keeps the cursor itself, and not in a file, gives it here.
        """
        self._storage = storage
        self._request = request
        self._should_stop = should_stop
        self._file = CursorFile(request.cursor) if request.cursor else None
        saved = self._file.read() if self._file else cursor
        self._cursor = saved or Cursor.starting(storage, request.since)
        self._heads_read: dict[str, bytes | None] = {}
        """Each store maps to the checksum of the head that has been read to its end."""
        self._listed: list[str] = []
        self._list_again_at = 0.0
        self._warned_of: set[str] = set()

    def events(self) -> Generator[dict[str, Any], None, None]:
        """Yield the wanted events. When following, go on until `should_stop` says otherwise."""
        with ExitStack() as stack:
            if self._file:
                stack.enter_context(self._file.claimed())
                self._cursor = self._file.read() or self._cursor  # Another reader may have moved it since.
                self._file.write(self._cursor)
            for found in self._follow() if self._request.follow else self._catch_up():
                yield found.as_json()

    @property
    def cursor(self) -> Cursor:
        return self._cursor

    def take(self, most: int) -> list[tuple[dict[str, Any], Cursor]]:
        """Move past the next events without waiting, and return each with the cursor that follows it."""
        self._list_again_at = 0.0  # The caller may have seen a new log, and will not ask again for it.
        before = self._cursor
        self._cursor = replace(before, positions=dict(before.positions))
        taken = []
        try:
            for found in islice(self._catch_up(), most):
                self._cursor.positions[found.store] = found.position
                taken.append((found.as_json(), replace(before, positions=dict(self._cursor.positions))))
        except StorageError:
            self._cursor = before  # The caller gets none of these events, so they must come again.
            raise
        return taken

    def _follow(self) -> Iterator[_Found]:
        """Yield events as they come, and wait out any outage of the stores."""
        is_local = self._storage.is_local
        complaint = None
        while not self._should_stop():
            try:
                yield from self._catch_up()
                if complaint:
                    log.info("the events can be read again")
                complaint = None
            except StorageError as error:
                if str(error) != complaint:
                    log.error("cannot read the events: %s; trying again", error)
                complaint = str(error)
            time.sleep(_SECONDS_BETWEEN_LOOKS_AT_DISK if is_local else _SECONDS_BETWEEN_LOOKS_AT_BUCKET)

    def _catch_up(self) -> Iterator[_Found]:
        """Yield the events that the logs have now, in the order in which they were recorded."""
        self._warn_of_lost_events()
        heads = {store: EventLog(self._storage, store).head_checksum() for store in self._stores()}
        changed = [store for store, head in heads.items() if not self._has_read(store, head)]
        has_unsaved_skips = False  # Events that are passed over share one write of the cursor, at the end.
        for found in heapq.merge(*map(self._read, changed), key=lambda found: found.entry.serial):
            if self._should_stop():
                break
            is_wanted = self._is_wanted(found.entry)
            if is_wanted:
                yield found
            self._cursor.positions[found.store] = found.position
            has_unsaved_skips = not is_wanted
            if is_wanted and self._file:
                self._file.write(self._cursor)
        if has_unsaved_skips and self._file:
            self._file.write(self._cursor)
        self._heads_read |= heads

    def _warn_of_lost_events(self) -> None:
        """Warn once of each wanted store that has taken data while its log could not be written."""
        wanted = self._request.stores
        stores = {each for each in stores_with_lost_events(self._storage) if not wanted or each in wanted}
        for store in sorted(stores - self._warned_of):
            log.warning(
                "%s/%s could not be written, so %s has data without events; once that is mended, a `reset` "
                "comes with the next event",
                self._storage.location,
                EventLog(self._storage, store).head_key,
                store,
            )
        self._warned_of = stores

    def _has_read(self, store: str, head: bytes | None) -> bool:
        """Say whether a store's log has been read to its end, and its head has had this checksum since."""
        return store in self._heads_read and self._heads_read[store] == head

    def _stores(self) -> Collection[str]:
        """Return the stores to read. They include those whose logs have vanished since the last reading."""
        if self._request.stores:
            return self._request.stores
        if self._storage.is_local or time.monotonic() > self._list_again_at:
            self._listed = stores_with_logs(self._storage)
            self._list_again_at = time.monotonic() + _SECONDS_BETWEEN_LISTINGS_OF_BUCKET
        return sorted({*self._listed, *self._cursor.positions})

    def _read(self, store: str) -> Iterator[_Found]:
        """Yield a store's entries after the cursor, with a `reset` wherever some have been missed."""
        event_log = EventLog(self._storage, store)
        for entry, position in read_after(event_log, self._cursor.positions.get(store, Position())):
            if isinstance(entry, Missed):
                if not self._storage.names(""):  # A share that is not mounted must not pass for a restore.
                    raise StorageError(f"{self._storage.location} is empty or missing")
                entry = Entry(time.time_ns(), EventKind.RESET, None, {"reason": entry.reason})
            if entry.kind == EventKind.RESET:
                where = f"{self._storage.location}/{event_log.folder}"
                log.warning("%s: %s; look at %s afresh", where, entry.details["reason"], store)
            yield _Found(store, entry, position)

    def _is_wanted(self, entry: Entry) -> bool:
        """Say whether to hand out an entry. A `reset` may stand for events of any kind, so it always is."""
        if entry.kind == EventKind.RESET:
            return True
        is_wanted_kind = not self._request.kinds or entry.kind in self._request.kinds
        return is_wanted_kind and entry.serial >= self._cursor.not_before * NANOSECONDS
