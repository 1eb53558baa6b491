"""The file system's notifications are taken as hints that a path is worth a look."""

import logging
import os
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import NamedTuple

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


class _Watch(NamedTuple):
    identity: tuple[int, int]
    """The inbox had this device and inode when the watch began."""
    observer: BaseObserver | None
    """The observer is None if the system refused to watch the inbox."""

    def has_died(self) -> bool:
        if self.observer is None:
            return False
        return not all(emitter.is_alive() for emitter in self.observer.emitters)


class Notifications(FileSystemEventHandler):
    """The handler calls `offer` with each file that is created, closed or moved in an inbox."""

    def __init__(self, inboxes: Collection[str], offer: Callable[[str], None]) -> None:
        self._inboxes = inboxes
        self._offer = offer
        self._watched: dict[str, _Watch] = {}

    def on_any_event(self, event: FileSystemEvent) -> None:
        if not event.is_directory:
            self._offer(os.fsdecode(event.dest_path or event.src_path))

    def refresh(self) -> None:
        """Watch each inbox that exists. Start anew if it was mounted or made again, or its watch died."""
        for inbox in self._inboxes:
            try:
                status = os.stat(inbox)
            except OSError:
                self._stop(inbox)
                continue
            identity = (status.st_dev, status.st_ino)
            watch = self._watched.get(inbox)
            if watch is None or watch.identity != identity or watch.has_died():
                self._stop(inbox)
                self._watched[inbox] = _Watch(identity, self._start(inbox))

    def close(self) -> None:
        for inbox in list(self._watched):
            self._stop(inbox)

    def _start(self, inbox: str) -> BaseObserver | None:
        observer = Observer()
        try:
            observer.schedule(self, inbox, recursive=True, event_filter=_WANTED)
            observer.start()
        except OSError as error:
            log.warning("no notifications for %s (%s); its files are found by the scan", inbox, error)
            return None
        return observer

    def _stop(self, inbox: str) -> None:
        watch = self._watched.pop(inbox, None)
        if watch and watch.observer:
            with suppress(OSError):
                watch.observer.stop()
