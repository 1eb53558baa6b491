"""Build series stores in the time that deliveries leave free."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress

from jma_ingest.daemon.health import Health
from jma_ingest.errors import StoppedError
from jma_ingest.pipeline.series_builder import SeriesBuilder, sources_kept_current
from jma_ingest.pipeline.session import Session

# Look after this many seconds even if nothing arrives, because the passing of time finishes blocks too.
_LOOK_EVERY = 3600
_PAUSE = 0.05


class SeriesKeeper:
    def __init__(self, session: Session, health: Health, is_busy: Callable[[], bool]) -> None:
        self._session = session
        self._health = health
        self._is_busy = is_busy
        self._builder = SeriesBuilder(session, threads=1, give_way=self._give_way)
        self._look_at = 0.0
        self._thread_name: str | None = None

    def note_arrival(self) -> None:
        """Have the next call of `run` look for work, because a delivery has come."""
        self._look_at = 0.0

    def run(self) -> None:
        """Update the series stores if a look is due and no delivery is waiting."""
        if time.monotonic() < self._look_at or self._is_busy():
            return
        self._look_at = time.monotonic() + _LOOK_EVERY
        self._thread_name = threading.current_thread().name
        try:
            with suppress(StoppedError):
                for store in sources_kept_current(self._session):
                    self._builder.update(store)
        except BaseException:
            self._look_at = 0.0
            raise

    def _give_way(self) -> None:
        """Wait until no delivery is waiting. The builder's own thread calls this too, on our behalf."""
        while not self._health.stopping.is_set():
            self._health.beat(self._thread_name)
            if not self._is_busy():
                return
            time.sleep(_PAUSE)
        raise StoppedError
