"""A lock for object storage: one object, changed only by conditional writes, and renewed while we live."""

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
_LIFETIME = 120.0
_MOST_TRIES = 7

log = logging.getLogger(__name__)


class Lease:
    """`read` gives (content, tag) or None. `swap(tag, content)` writes only if the tag still holds."""

    def __init__(
        self,
        location: str,
        read: Callable[[], tuple[bytes, str] | None],
        swap: Callable[[str | None, bytes], bool],
    ) -> None:
        self._location, self._read, self._swap = location, read, swap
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
        with self._mutex:
            if not self.held:
                self._write(_LIFETIME, taking=True)
                self._released = threading.Event()
                threading.Thread(target=self._keep, args=[self._released], name="lease", daemon=True).start()
            self._holders += 1
        try:
            yield
        finally:
            with self._mutex:
                self._holders -= 1
                if not self.held:
                    self._released.set()
                    with suppress(StorageError, BusyError):  # then it runs out by itself
                        self._write(0)

    def check(self, fresher_than: float = _LIFETIME / 3) -> None:
        """Before each change: after a long pause, somebody else may be the writer."""
        if self.held and time.time() - self._renewed > fresher_than:
            with self._mutex:
                if self.held and time.time() - self._renewed > fresher_than:
                    self._write(_LIFETIME)

    def _keep(self, released: threading.Event) -> None:
        while not released.wait(_LIFETIME / 6):
            with suppress(StorageError, BusyError):  # the next change will say so
                self.check(fresher_than=0)

    def _write(self, lifetime: float, taking: bool = False) -> None:
        delays = backoff(0.05)
        for tries_left in reversed(range(_MOST_TRIES)):
            other, tag = self._current()
            if other and other["token"] != self._token and (not taking or _is_alive(other)):
                raise BusyError(f"{self._location} is in use by {other['holder']}")
            now = time.time()
            ours = {"token": self._token, "holder": this_process(), "machine": _machine(), "pid": os.getpid()}
            ours["expires"] = now + lifetime
            # A refusal can also mean that our own write landed and its answer was lost, so look.
            if self._swap(tag, json.dumps(ours).encode()) or self._current()[0] == ours:
                self._renewed = now
                if time.time() - now < _LIFETIME / 3:  # or it waited out an outage, and is stale already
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

    def _current(self) -> tuple[dict[str, Any] | None, str | None]:
        if (found := self._read()) is None:
            return None, None
        try:
            lease = json.loads(found[0])
            return {name: lease[name] for name in ("token", "holder", "machine", "pid", "expires")}, found[1]
        except (ValueError, KeyError, TypeError):
            raise StorageError(f"{self._location}/{LEASE} is damaged; delete it") from None


def _machine() -> str:
    """Names the set of processes whose pids we can check."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip() + os.readlink("/proc/self/ns/pid")
    except OSError:
        return uuid.uuid4().hex


def _is_alive(lease: dict[str, Any]) -> bool:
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
