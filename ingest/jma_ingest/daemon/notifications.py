"""File-system events, taken as hints that a path is worth a look."""

import logging
import os
from collections.abc import Callable, Collection
from contextlib import suppress

from watchdog.events import (
    DirCreatedEvent,
    FileClosedEvent,
    FileCreatedEvent,
    FileMovedEvent,
    FileSystemEvent,
    FileSystemEventHandler,
)
from watchdog.observers import Observer
from watchdog.observers.api import BaseObserver

_WANTED: list[type[FileSystemEvent]] = [FileCreatedEvent, FileClosedEvent, FileMovedEvent, DirCreatedEvent]

log = logging.getLogger(__name__)


class Events(FileSystemEventHandler):
    def __init__(self, inboxes: Collection[str], offer: Callable[[str], None]) -> None:
        self._inboxes, self._offer = inboxes, offer
        self._watched: dict[str, tuple[tuple[int, int], BaseObserver | None]] = {}

    def on_any_event(self, event: FileSystemEvent) -> None:
        if not event.is_directory:
            self._offer(os.fsdecode(event.dest_path or event.src_path))

    def refresh(self) -> None:
        """Watch each inbox that is there, anew if it has been mounted or made again."""
        for inbox in self._inboxes:
            try:
                status = os.stat(inbox)
            except OSError:
                self._stop(inbox)
                continue
            identity = (status.st_dev, status.st_ino)
            known, observer = self._watched.get(inbox, (None, None))
            if known != identity or (
                observer and not all(emitter.is_alive() for emitter in observer.emitters)
            ):
                self._stop(inbox)
                self._watched[inbox] = identity, self._start(inbox)

    def close(self) -> None:
        for inbox in list(self._watched):
            self._stop(inbox)

    def _start(self, inbox: str) -> BaseObserver | None:
        observer = Observer()
        try:
            observer.schedule(self, inbox, recursive=True, event_filter=_WANTED)
            observer.start()
        except OSError as error:
            log.warning("no events for %s (%s); its files are found by the scan", inbox, error)
            return None
        return observer

    def _stop(self, inbox: str) -> None:
        if observer := self._watched.pop(inbox, (None, None))[1]:
            with suppress(OSError):
                observer.stop()
