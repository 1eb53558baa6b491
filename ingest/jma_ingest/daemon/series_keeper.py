"""Building series stores in the time that deliveries leave."""

import logging
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from jma_ingest.daemon.health import Health
from jma_ingest.errors import StoppedError, StoreError
from jma_ingest.pipeline.series import kept_current, update_series
from jma_ingest.pipeline.site import Site

_LOOK_EVERY = 3600  # seconds, even if nothing arrives: the clock finishes blocks too
_PAUSE = 0.05

log = logging.getLogger(__name__)


class SeriesKeeper:
    def __init__(self, site: Site, health: Health, is_busy: Callable[[], bool]) -> None:
        self._site, self._health, self._is_busy = site, health, is_busy
        self._look_at = 0.0

    def note_arrival(self) -> None:
        self._look_at = 0.0

    def run(self) -> None:
        if time.monotonic() < self._look_at or self._is_busy():
            return
        self._look_at, name = time.monotonic() + _LOOK_EVERY, threading.current_thread().name

        def give_way() -> None:
            while not self._health.stopping.is_set():
                self._health.beat(name)
                if not self._is_busy():
                    return
                time.sleep(_PAUSE)
            raise StoppedError

        try:
            with suppress(StoppedError):
                for store in kept_current(self._site):
                    self._update(store, give_way)
        except BaseException:
            self._look_at = 0.0
            raise

    def _update(self, store: str, give_way: Callable[[], None]) -> None:
        try:
            update_series(self._site, store, threads=1, give_way=give_way)
        except StoreError as error:
            log.error("cannot build the series of %s: %s", store, error)
