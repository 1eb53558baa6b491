"""The supervisor speaks to systemd for the daemon, on a thread that the stores cannot hold up."""

import logging
import threading
from typing import Self

from jma_ingest.backends import Storage
from jma_ingest.daemon.health import Health, Watchdog, notify

log = logging.getLogger(__name__)


class Supervisor:
    def __init__(self, health: Health, storage: Storage) -> None:
        self._health = health
        self._storage = storage
        self._ready = threading.Event()
        self._ended = threading.Event()
        self._mutex = threading.Lock()

    def __enter__(self) -> Self:
        threading.Thread(target=self._run, name="supervisor", daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()

    def ready(self) -> None:
        """Tell systemd, once, that the daemon is ready.

        This is also done when the stores keep us waiting, or systemd would give up on the start.
        """
        with self._mutex:
            if not self._ready.is_set():
                notify("READY=1")
                self._ready.set()

    def _run(self) -> None:
        """Feed the watchdog until the daemon is asked to stop, and then see that it can."""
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
        self._give_up_on_outage()

    def _give_up_on_outage(self) -> None:
        """Wait for the daemon to end, and stop it from waiting for stores that cannot be reached."""
        while not self._ended.wait(0.25):
            if cause := self._storage.outage():
                log.warning("%s; stopping without the stores, and the next start will catch up", cause)
                self._storage.give_up()
                return
