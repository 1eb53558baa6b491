"""A transaction gathers changes to the files of some stores, and then publishes them as one."""

import logging
from collections.abc import Callable, Iterable
from typing import Self

from jma_ingest.commit.event_log import EventLog
from jma_ingest.commit.events import Event, reset
from jma_ingest.commit.journal import Moves, Phase
from jma_ingest.commit.workspace import Workspace

FileChange = tuple[Phase, str, bytes]
"""A change gives the phase in which a file is published, the file's key, and its new content."""
DeferredChanges = Callable[[], Iterable[FileChange]]
"""The commit calls this function for those of a store's changes that are known only at the end."""

log = logging.getLogger(__name__)


class Transaction:
    """A transaction is a context manager, to be used while its stores are locked.

    No change shows until `commit` is called. Leaving the context discards whatever has not been published.
    """

    def __init__(self, workspace: Workspace) -> None:
        self.workspace = workspace
        self.storage = workspace.storage
        self._phases: list[Moves] = [{} for _ in Phase]
        self._stores: dict[str, DeferredChanges] = {}
        self._staged: list[str] = []
        self._events: dict[str, list[Event]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stores.clear()  # The callbacks refer back to us, and should not wait for the collector.
        self.workspace.discard(self._staged)

    def include(self, store: str, deferred_changes: DeferredChanges = lambda: ()) -> None:
        """Name a store that the transaction changes."""
        self._stores[store] = deferred_changes

    def new_key(self) -> str:
        """Return a key under which to stage a file. The file is removed unless it is published."""
        key = self.workspace.new_key()
        self._staged.append(key)
        return key

    def move(self, phase: Phase, key: str, staged: str) -> None:
        """Have the commit move a staged file to a key."""
        self._phases[phase][key] = staged

    def write(self, phase: Phase, key: str, content: bytes) -> None:
        """Have the commit give a key this content."""
        staged = self.new_key()
        self.storage.write(staged, [content])
        self.move(phase, key, staged)

    def delete(self, phase: Phase, key: str) -> None:
        """Have the commit delete a key."""
        self._phases[phase][key] = None

    def announce(self, event: Event) -> None:
        """Have the commit add an event to its store's log, once everything else has been published."""
        self._events.setdefault(event.store, []).append(event)
        if event.store not in self._stores:
            self.include(event.store)

    def commit(self) -> None:
        """Publish all the changes, and return once they are durable."""
        for deferred_changes in self._stores.values():
            for phase, key, content in deferred_changes():
                self.write(phase, key, content)
        self._stage_events()
        self.workspace.commit(self._stores, self._phases)

    def install(self, staged: str, store: str) -> None:
        """Commit by putting a complete, synced folder in the place of a store. The events follow it."""
        self._stage_events()
        self.workspace.install(staged, store, self._phases)

    def _stage_events(self) -> None:
        """Stage the changes to the event logs.

        Data matters more than the news of it, so a log that cannot be written does not stop the commit.
        """
        for store, events in self._events.items():
            event_log = EventLog(self.storage, store)
            if obstacle := self.storage.why_unwritable(event_log.head_key):
                log.error("%s; the events of %s are lost until that is mended", obstacle, store)
                if not self.storage.why_unwritable(event_log.loss_key):
                    self.write(Phase.EVENTS, event_log.loss_key, b"")
            elif event_log.owes_reset():
                self._append(event_log, [reset(store, "the log could not be written"), *events])
                self.delete(Phase.EXPIRED_EVENTS, event_log.loss_key)
            else:
                self._append(event_log, events)

    def _append(self, event_log: EventLog, events: list[Event]) -> None:
        finished, head, expired = event_log.appended(events)
        if finished:
            self.write(Phase.FINISHED_EVENTS, event_log.key(finished.number), finished.encode())
        self.write(Phase.EVENTS, event_log.head_key, head.encode())
        for number in expired:
            self.delete(Phase.EXPIRED_EVENTS, event_log.key(number))
