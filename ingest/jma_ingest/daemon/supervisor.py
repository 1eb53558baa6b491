"""Speaks for the daemon from start to end, on a thread that no trouble with the stores can hold up."""

import logging
import threading
from typing import Self

from jma_ingest.backends import Storage
from jma_ingest.daemon.health import Health, Watchdog, notify

log = logging.getLogger(__name__)


class Supervisor:
    def __init__(self, health: Health, storage: Storage) -> None:
        self._health, self._storage = health, storage
        self._ready, self._ended = threading.Event(), threading.Event()
        self._mutex = threading.Lock()

    def __enter__(self) -> Self:
        threading.Thread(target=self._run, name="supervisor", daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()

    def ready(self) -> None:
        """Also when the stores keep us waiting, or systemd would give up on the start."""
        with self._mutex:
            if not self._ready.is_set():
                notify("READY=1")
                self._ready.set()

    def _run(self) -> None:
        watchdog = Watchdog(self._health)
        while not self._health.stopping.wait(0.25):
            if self._ended.is_set():
                return
            if self._storage.is_waiting():
                self._health.beat_all()
                if not self._ready.is_set() and self._storage.outage():
                    self.ready()
            if self._ready.is_set():
                watchdog.feed()
        while not self._ended.wait(0.25):
            if cause := self._storage.outage():
                log.warning("%s; stopping without the stores, and the next start will catch up", cause)
                self._storage.give_up()
                return
