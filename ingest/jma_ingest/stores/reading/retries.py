"""Decide whether a failed read is worth another try. A commit is worth waiting for, and damage is not.

On a disk, in a bucket and behind `serve`, the journals tell the two apart. A static web server cannot show
them, so there the failure itself must tell. What a commit can cause is waited for as if one were in progress.
Anything else, such as a bad checksum or a mistyped address, is given only a moment.
"""

import logging
import time as clock

from jma_ingest.backends import Storage
from jma_ingest.errors import DamageError, StoreError
from jma_ingest.stores.reading.reader import MismatchError
from jma_ingest.tasks import backoff

_MOMENT = 0.7
"""These seconds cover a shard that is replaced between two requests, or a store swapped in two steps."""
_SECONDS_BEFORE_WARNING = 3

log = logging.getLogger(__name__)


class _RemoteDamageError(DamageError):
    """A store on a web server is damaged, and its reader cannot repair it."""

    def __str__(self) -> str:
        remedy = "ask whoever runs the server to run `jma-ingest repair`"
        return f"{self.location}/{self.key}: {self.cause}; {remedy}"


def as_told_to_reader(error: Exception, storage: Storage) -> Exception:
    """Return an error whose advice can be followed by someone who reads from this storage."""
    if storage.is_web_server and isinstance(error, DamageError):
        return _RemoteDamageError(error.location, error.key, error.cause)
    return error


class Retries:
    """The retries of one read of a store end after `patience` seconds without progress."""

    def __init__(self, storage: Storage, folder: str, patience: float) -> None:
        self._storage = storage
        self._folder = folder
        self._patience = patience
        self._has_warned = False
        self.reset()

    def reset(self) -> None:
        """Start afresh, because the read has made progress."""
        self._first_failure: float | None = None
        self._at_rest_since: float | None = None
        self._delays = backoff(0.002, 0.2)
        self._is_committing: bool | None = False

    def look_for_commit(self) -> None:
        """Note whether a commit is in progress, or that there is no telling."""
        self._is_committing = self._storage.is_committing(self._folder)

    def wait_or_raise(self, obstacle: Exception, store_changed: bool) -> None:
        """Sleep before the next try. Raise instead if time is up, or a store at rest has failed again."""
        now = clock.monotonic()
        if self._first_failure is None:  # Patience counts from here, since one try may take minutes.
            self._first_failure = now
        waited = now - self._first_failure
        is_unknown = self._is_committing is None
        may_be_committing = _can_come_from_commit(obstacle) if is_unknown else self._is_committing
        if waited > self._patience:
            raise self._final_error(obstacle, may_be_unfinished=bool(may_be_committing) and not store_changed)
        if store_changed or may_be_committing:
            self._at_rest_since = None
        elif self._at_rest_since is None:
            self._at_rest_since = now
        elif not is_unknown or now - self._at_rest_since > _MOMENT:
            raise as_told_to_reader(obstacle, self._storage)
        if is_unknown and waited > _SECONDS_BEFORE_WARNING and not self._has_warned:
            self._has_warned = True
            store = f"{self._storage.location}/{self._folder}"
            log.warning("%s seems to be in the middle of a commit; waiting up to %g s", store, self._patience)
        clock.sleep(next(self._delays))

    def _final_error(self, obstacle: Exception, may_be_unfinished: bool) -> Exception:
        told = as_told_to_reader(obstacle, self._storage)
        if not may_be_unfinished:
            return told
        if self._is_committing:
            return StoreError(
                f"a commit is unfinished, and the next command that writes will finish it ({told})"
            )
        return StoreError(f"either a commit is unfinished or the store is damaged ({told})")


def _can_come_from_commit(obstacle: Exception) -> bool:
    """Say whether a store may fail like this throughout a commit, which replaces whole files one by one.

    While a store in a bucket is being replaced, its root metadata is missing.
    """
    is_half_there = isinstance(obstacle, DamageError) and obstacle.cause.startswith("missing")
    return is_half_there or isinstance(obstacle, MismatchError)
