"""Object storage has no locks of its own, so the writer's lock is built from an object.

The lock is a lease: one small object that names its holder and says when it expires. It is changed only by
conditional writes, so when two processes try to take it, one fails. A thread renews it while it is held, and
releasing it writes a lease that has already expired. Another process may take it once it has expired, or at
once if it can see that the holder's process has ended. A holder that was paused for long may have lost the
lease, so it calls `check` before each change.
"""

import json
import logging
import os
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from jma_ingest.backends.base import WORK, this_process
from jma_ingest.errors import BusyError, StorageError
from jma_ingest.tasks import backoff

LEASE = f"{WORK}/lease"
_LIFETIME = 120.0  # A lease lasts this many seconds after each write.
_MOST_TRIES = 7

log = logging.getLogger(__name__)


class Lease:
    """A lease is the lock of one location. The threads of a process may hold it together.

    `read()` returns the object's content and its tag, or None if there is no object. `swap(tag, content)`
    writes only if the object still has that tag, and returns whether it did.
    """

    def __init__(
        self,
        location: str,
        read: Callable[[], tuple[bytes, str] | None],
        swap: Callable[[str | None, bytes], bool],
    ) -> None:
        self._location = location
        self._read = read
        self._swap = swap
        self._token = uuid.uuid4().hex
        self._mutex = threading.RLock()
        self._holders = 0
        self._renewed = 0.0
        self._released = threading.Event()

    @property
    def held(self) -> bool:
        return self._holders > 0

    @contextmanager
    def holding(self) -> Iterator[None]:
        """Hold the lease within a `with` statement, and raise BusyError if another process has it."""
        with self._mutex:
            if not self.held:
                self._write(_LIFETIME, taking=True)
                self._released = threading.Event()
                threading.Thread(
                    target=self._keep_renewing, args=[self._released], name="lease", daemon=True
                ).start()
            self._holders += 1
        try:
            yield
        finally:
            with self._mutex:
                self._holders -= 1
                if not self.held:
                    self._released.set()
                    with suppress(StorageError, BusyError):  # If this fails, the lease expires by itself.
                        self._write(0)

    def check(self, fresher_than: float = _LIFETIME / 3) -> None:
        """Renew the lease if it is older than `fresher_than` seconds, and raise BusyError if it is lost.

        Call this before each change, because after a long pause somebody else may be the writer.
        """
        if self.held and time.time() - self._renewed > fresher_than:
            with self._mutex:
                if self.held and time.time() - self._renewed > fresher_than:
                    self._write(_LIFETIME)

    def _keep_renewing(self, released: threading.Event) -> None:
        while not released.wait(_LIFETIME / 6):
            with suppress(StorageError, BusyError):  # The check before the next change will report it.
                self.check(fresher_than=0)

    def _write(self, lifetime: float, taking: bool = False) -> None:
        """Write our lease so that it expires in `lifetime` seconds, or raise BusyError if it is another's.

        Another holder's lease is replaced only when we are `taking` the lock and that holder is no longer
        alive.
        """
        delays = backoff(0.05)
        for tries_left in reversed(range(_MOST_TRIES)):
            other, tag = self._current()
            if other and other["token"] != self._token and (not taking or _is_alive(other)):
                raise BusyError(f"{self._location} is in use by {other['holder']}")
            now = time.time()
            ours = {
                "token": self._token,
                "holder": this_process(),
                "machine": _machine(),
                "pid": os.getpid(),
                "expires": now + lifetime,
            }
            if self._replace(tag, ours):
                self._renewed = now
                # A write that had to wait out an outage is stale already, and must be repeated.
                if time.time() - now < _LIFETIME / 3:
                    return
            elif tries_left:
                delay = next(delays)
                log.warning(
                    "%s: a write of the lease was refused; trying again in %g s", self._location, delay
                )
                time.sleep(delay)
        raise StorageError(
            f"{self._location}: {_MOST_TRIES} writes of the lease in a row were refused, though nobody else "
            "holds it; the service must support If-Match and If-None-Match"
        )

    def _replace(self, tag: str | None, ours: dict[str, Any]) -> bool:
        """Write our lease over the one with this tag, and return whether ours is in place."""
        if self._swap(tag, json.dumps(ours).encode()):
            return True
        # A refusal can also mean that our own write landed and its answer was lost, so look.
        stored, _ = self._current()
        return stored == ours

    def _current(self) -> tuple[dict[str, Any] | None, str | None]:
        """Return the stored lease and its tag. Both are None if there is no lease."""
        found = self._read()
        if found is None:
            return None, None
        content, tag = found
        try:
            lease = json.loads(content)
            return {name: lease[name] for name in ("token", "holder", "machine", "pid", "expires")}, tag
        except (ValueError, KeyError, TypeError):
            raise StorageError(f"{self._location}/{LEASE} is damaged; delete it") from None


def _machine() -> str:
    """Return a name that is shared by exactly those processes whose pids we can check."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip() + os.readlink("/proc/self/ns/pid")
    except OSError:
        return uuid.uuid4().hex


def _is_alive(lease: dict[str, Any]) -> bool:
    """Return whether a lease still counts: it has not expired, and its process is not known to have ended."""
    if lease["expires"] < time.time():
        return False
    try:
        if lease["machine"] == _machine():
            os.kill(lease["pid"], 0)
    except ProcessLookupError:
        return False
    except PermissionError:
        pass
    return True
