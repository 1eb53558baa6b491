"""Work out a costly answer on a background thread, and share it among all the requests that want it."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Generic, TypeVar

from jma_ingest.tasks import in_background

_CPU_SHARE = 0.02  # Each kind of reading may take this share of the time.

Result = TypeVar("Result")


class SharedReading(Generic[Result]):
    """At most one call of `read` runs at a time, so a file system that hangs holds up only one thread."""

    def __init__(self, read: Callable[[], Result]) -> None:
        self._read = read
        self._mutex = threading.Lock()
        self._reading: Future[Result] | None = None
        self._expires = 0.0

    def current(self) -> Future[Result]:
        """Return the reading that is under way or still stands, or else start another."""
        with self._mutex:
            if self._reading is None or (self._reading.done() and time.monotonic() > self._expires):
                self._reading = in_background(self._read_and_set_expiry)
            return self._reading

    def _read_and_set_expiry(self) -> Result:
        """Read, and let the result stand for so long that reading takes only a small share of the time."""
        started = time.thread_time()
        result = self._read()
        self._expires = time.monotonic() + (time.thread_time() - started) / _CPU_SHARE
        return result
