"""The supervisor speaks to systemd for the daemon, on a thread that the stores cannot hold up."""

import logging
import threading
import time
from typing import Self

from jma_ingest.backends import Storage
from jma_ingest.daemon.health import Health, Watchdog, notify
from jma_ingest.text import printable, shortened

_LONGEST_STATUS = 500

log = logging.getLogger(__name__)


class Supervisor:
    def __init__(self, health: Health, storage: Storage) -> None:
        self._health = health
        self._storage = storage
        self._ready = threading.Event()
        self._is_awaited = True
        """This is true while systemd waits for the end of the start, or of a reload."""
        self._ended = threading.Event()
        self._mutex = threading.Lock()
        self._has_said_stopping = False

    def __enter__(self) -> Self:
        threading.Thread(target=self._run, name="supervisor", daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        self._say_stopping()

    def ready(self) -> None:
        """Tell systemd that the start or the reload is over, unless it has been told.

        This is also done when the stores keep us waiting, or systemd would give up on us.
        """
        with self._mutex:
            if self._is_awaited and not self._has_said_stopping:
                notify("READY=1")
                self._is_awaited = False
                self._ready.set()

    def reloading(self) -> None:
        """Tell systemd that a reload begins. `ready` must follow, whether or not the reload succeeds."""
        with self._mutex:
            notify(f"RELOADING=1\nMONOTONIC_USEC={time.monotonic_ns() // 1000}")
            self._is_awaited = True

    def show(self, status: str) -> None:
        """Give systemd a line to show in `systemctl status`."""
        notify(f"STATUS={shortened(printable(status), _LONGEST_STATUS)}")

    def _run(self) -> None:
        """Feed the watchdog until the daemon is asked to stop, and then see that it can."""
        watchdog = Watchdog(self._health)
        while not self._health.stopping.wait(0.25):
            if self._ended.is_set():
                return
            if self._storage.is_waiting():
                self._health.beat_all()
                if self._is_awaited and self._storage.outage():
                    self.ready()
            if self._ready.is_set():
                watchdog.feed()
        self._say_stopping()
        self._give_up_on_outage()

    def _say_stopping(self) -> None:
        """Tell systemd, once, that the daemon has been asked to stop. No READY may follow that."""
        with self._mutex:
            if self._health.stopping.is_set() and not self._has_said_stopping:
                notify("STOPPING=1")
                self._has_said_stopping = True

    def _give_up_on_outage(self) -> None:
        """Wait for the daemon to end, and stop it from waiting for stores that cannot be reached."""
        while not self._ended.wait(0.25):
            if cause := self._storage.outage():
                log.warning("%s; stopping without the stores, and the next start will catch up", cause)
                self._storage.give_up()
                return
