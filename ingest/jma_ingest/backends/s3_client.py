"""Send requests to S3, try them again when they fail, and recognise an outage.

Nothing can interrupt obstore while it waits, so each request runs on a thread of its own. The caller waits
for either the answer or `give_up`, which lets a daemon stop in the middle of an outage. The client also keeps
the calls that are under way, so that other threads can ask whether it is waiting, and why.
"""

import logging
import threading
import time
from collections.abc import Callable, Collection
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, field
from typing import Any, TypeVar

from obstore.exceptions import BaseError
from obstore.store import S3Store

from jma_ingest.backends.s3_connection import connect, require_credentials
from jma_ingest.backends.s3_errors import Kind, classify, without_secrets
from jma_ingest.backends.s3_location import parse_s3_location
from jma_ingest.errors import StorageError
from jma_ingest.tasks import backoff, in_background

# Writers and readers wait out an outage for this many seconds.
WRITER_PATIENCE = 600
READER_PATIENCE = 10
# A call counts as slow, and then as a sign of an outage, after this many seconds.
_SLOW = 0.5
_OUTAGE_AFTER = 2.0

Result = TypeVar("Result")

log = logging.getLogger(__name__)


class AnswerError(Exception):
    """S3 said no in one of the ways that the caller expected."""

    def __init__(self, kind: Kind) -> None:
        self.kind = kind


@dataclass(eq=False)
class _Call:
    """A call that is under way notes when it began, and why its latest try failed."""

    started: float = field(default_factory=time.monotonic)
    failure: str | None = None


class Client:
    """A client makes the requests to one location. It connects when the first request needs it."""

    def __init__(self, location: str) -> None:
        self._location = location
        self._store: S3Store | None = None
        self._has_connected = False
        self._connecting = threading.Lock()
        self._probing = threading.Lock()
        self._calls: set[_Call] = set()
        self._probed_at = 0.0
        self._probe_failure: str | None = None
        # A future is used in place of an event, so that it can be awaited together with an answer.
        self._given_up: Future[Any] = Future()

    def call(
        self,
        request: Callable[[S3Store], Result],
        patience: float,
        expected: Collection[Kind] = (),
        before_each: Callable[[], None] = lambda: None,
    ) -> Result:
        """Return the answer to a request, trying again after temporary failures for `patience` seconds.

        Raise AnswerError for the `expected` kinds of failure, and StorageError for the rest. `before_each` is
        called before every try.
        """
        call = _Call()
        self._calls.add(call)
        delays = backoff(0.1)
        try:
            while True:
                before_each()
                try:
                    return self._try(request)
                except (BaseError, OSError) as error:
                    kind = classify(error)
                    call.failure = self._cause(error)
                if kind in expected:
                    raise AnswerError(kind)
                if kind is not Kind.TEMPORARY:
                    self._store = None  # The next try connects anew, and so reads the credentials again.
                # If fresh credentials do not help soon, waiting will not either.
                limit = {Kind.TEMPORARY: patience, Kind.EXPIRED: READER_PATIENCE}.get(kind, 0)
                if time.monotonic() - call.started >= limit:
                    raise StorageError(call.failure)
                delay = next(delays)
                log.warning("%s; trying again in %g s", call.failure, delay)
                wait([self._given_up], delay)
        finally:
            self._calls.remove(call)

    def _try(self, request: Callable[[S3Store], Result], timeout: float | None = None) -> Result:
        """Make a request once, and raise StorageError if `timeout` or `give_up` comes before the answer."""
        if not self._given_up.done():
            answer = in_background(lambda: request(self._connected()))
            wait([answer, self._given_up], timeout, FIRST_COMPLETED)
            if answer.done():
                return answer.result()
        cause = "gave up waiting" if self._given_up.done() else f"no answer within {timeout:g} s"
        raise StorageError(f"{self._location}: {cause}")

    def _connected(self) -> S3Store:
        with self._connecting:
            if store := self._store:
                return store
            try:
                store = connect(parse_s3_location(self._location))
                # Only the first connection insists on credentials. A later loss of them may be an outage.
                if not self._has_connected:
                    require_credentials(store)
            except Exception as error:  # boto3 is optional, so its own errors cannot be named here.
                raise StorageError(self._cause(error)) from None
            self._store = store
            self._has_connected = True
            return store

    def _cause(self, error: Exception) -> str:
        return f"{self._location}: {without_secrets(error)}"

    def _older_than(self, seconds: float) -> list[_Call]:
        return [call for call in self._calls.copy() if time.monotonic() - call.started > seconds]

    def is_waiting(self) -> bool:
        """Return whether any call has been under way for long enough to count as slow."""
        return bool(self._older_than(_SLOW))

    def outage(self, probe: Callable[[S3Store], object]) -> str | None:
        """Return the cause of an outage, or None if S3 answers.

        The calls under way do not always tell, since a long one may just be large and an idle writer makes
        none. So unless one of them is failing, the small request `probe` is tried.
        """
        for call in self._older_than(_OUTAGE_AFTER):
            if call.failure:
                return call.failure
        asked_at = time.monotonic()
        with self._probing:
            if self._probed_at <= asked_at:  # Threads that ask at the same time share one probe.
                self._probe_failure = self._failure_of(probe)
                self._probed_at = time.monotonic()
            return self._probe_failure

    def _failure_of(self, probe: Callable[[S3Store], object]) -> str | None:
        """Try a probe once, and return why it failed. A missing key is no failure, since S3 did answer."""
        try:
            self._try(probe, _OUTAGE_AFTER)
        except StorageError as error:
            return str(error)
        except (BaseError, OSError) as error:
            if classify(error) is not Kind.NO_KEY:
                return self._cause(error)
        return None

    def give_up(self) -> None:
        """Make every call that is waiting, and every later one, raise StorageError at once."""
        if not self._given_up.done():
            self._given_up.set_result(None)
