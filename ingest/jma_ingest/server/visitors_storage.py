"""Each request reads the stores through a storage of its own, which passes the reads on to the real one.

That keeps the server's paths out of every message. It also stops the work once the client has left, since a
query reads files often, and its next read then fails.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from jma_ingest.backends import Storage
from jma_ingest.backends.read_only import ReadOnlyStorage
from jma_ingest.errors import BusyError, StoppedError, StorageError

Content = TypeVar("Content", bound=bytes | list[str] | None)

_Read = tuple[Callable[..., bytes | list[str] | None], tuple[object, ...]]
"""A read is a method of the real storage, with its arguments."""
Recording = set[tuple[_Read, int]]
"""A recording pairs each read with a hash of what it gave. A file that changed between two reads has both."""

_SECONDS_FOR_A_COMMIT = 2
_SECONDS_BETWEEN_TRIES = 1
"""A read that fails again within this time is still waiting for the same commit."""
_SECONDS_HELD_AS_STUCK = 5

_stuck_until: dict[str, float] = {}
"""A request has lately waited in vain for these stores' commits, so others need not."""


class VisitorsStorage(ReadOnlyStorage):
    location = "stores"
    """This is the route of the stores' own files, so a message that names a file gives its address."""

    def __init__(self, storage: Storage) -> None:
        self.is_local = storage.is_local
        self.is_abandoned = False
        self._storage = storage
        self._recording: Recording | None = None
        self._waiting_since = self._last_failure = -math.inf

    def check_is_wanted(self, _share_done: float = 0) -> None:
        """Raise StoppedError if the client has left. This can serve as the `Advance` of a query."""
        if self.is_abandoned:
            raise StoppedError("the client has left")

    def is_committing(self, folder: str) -> bool | None:
        """Answer a read that has failed. Raise BusyError in place of its minute of patience.

        If `watch` is killed in a commit, the requests for that one store would otherwise take every thread.
        """
        if not super().is_committing(folder):
            return False
        now = time.monotonic()
        if now - self._last_failure > _SECONDS_BETWEEN_TRIES:
            self._waiting_since = now
        self._last_failure = now
        if now - self._waiting_since > _SECONDS_FOR_A_COMMIT:
            _stuck_until[folder] = now + _SECONDS_HELD_AS_STUCK
        if now < _stuck_until.get(folder, -math.inf):
            raise BusyError(f"{folder} is in the middle of a commit; try again shortly")
        return True

    @contextmanager
    def recording(self) -> Iterator[Recording]:
        """Record the reads that are made within this context."""
        self._recording = set()
        try:
            yield self._recording
        finally:
            self._recording = None

    def still_matches(self, recording: Recording) -> bool:
        """Repeat the reads of a recording, and say whether each gives what it gave then."""
        return all(
            _hash_of(self._pass_on(method, *arguments)) == known for (method, arguments), known in recording
        )

    def read(self, key: str) -> bytes | None:
        return self._pass_on(self._storage.read, key)

    def read_tail(self, key: str, size: int) -> bytes | None:
        return self._pass_on(self._storage.read_tail, key, size)

    def read_range(self, key: str, offset: int, size: int) -> bytes | None:
        return self._pass_on(self._storage.read_range, key, offset, size)

    def names(self, folder: str) -> list[str]:
        return self._pass_on(self._storage.names, folder)

    def _pass_on(self, method: Callable[..., Content], *arguments: object) -> Content:
        self.check_is_wanted()
        try:
            content = method(*arguments)
        except StorageError as error:
            raise StorageError("the server cannot read the stores; its log says why") from error
        if self._recording is not None:
            self._recording.add(((method, arguments), _hash_of(content)))
        return content


def _hash_of(content: bytes | list[str] | None) -> int:
    return hash(frozenset(content) if isinstance(content, list) else content)
