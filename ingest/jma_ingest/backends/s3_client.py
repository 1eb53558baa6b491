"""Requests to S3: trying again, and knowing an outage when there is one."""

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

WRITER_PATIENCE, READER_PATIENCE = 600, 10  # seconds of outage
_SLOW, _OUTAGE_AFTER = 0.5, 2.0  # seconds

Result = TypeVar("Result")

log = logging.getLogger(__name__)


class AnswerError(Exception):
    """S3 said no in one of the ways that the caller expected."""

    def __init__(self, kind: Kind) -> None:
        self.kind = kind


@dataclass(eq=False)
class _Call:
    started: float = field(default_factory=time.monotonic)
    failure: str | None = None


class Client:
    def __init__(self, location: str) -> None:
        self._location = location
        self._store: S3Store | None = None
        self._has_connected = False
        self._connecting, self._probing = threading.Lock(), threading.Lock()
        self._calls: set[_Call] = set()
        self._probed: tuple[float, str | None] = 0.0, None
        self._given_up: Future[Any] = Future()  # not an event, so that it can be awaited beside an answer

    def call(
        self,
        request: Callable[[S3Store], Result],
        patience: float,
        expected: Collection[Kind] = (),
        before_each: Callable[[], None] = lambda: None,
    ) -> Result:
        """Raises AnswerError for the expected kinds of failure, and StorageError for the rest."""
        self._calls.add(call := _Call())
        delays = backoff(0.1)
        try:
            while True:
                before_each()
                try:
                    return self._try(request)
                except (BaseError, OSError) as error:
                    kind, call.failure = classify(error), self._cause(error)
                if kind in expected:
                    raise AnswerError(kind)
                if kind is not Kind.TEMPORARY:
                    self._store = None  # so that the credentials are read again
                # If fresh credentials do not help soon, waiting will not either.
                limit = {Kind.TEMPORARY: patience, Kind.EXPIRED: READER_PATIENCE}.get(kind, 0)
                if time.monotonic() - call.started >= limit:
                    raise StorageError(call.failure)
                log.warning("%s; trying again in %g s", call.failure, delay := next(delays))
                wait([self._given_up], delay)
        finally:
            self._calls.remove(call)

    def _try(self, request: Callable[[S3Store], Result], timeout: float | None = None) -> Result:
        """On a thread of its own, since nothing can interrupt obstore while it waits."""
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
                if not self._has_connected:  # if credentials were there once, their loss may be an outage
                    require_credentials(store)
            except Exception as error:  # boto3 has errors of its own, and is optional
                raise StorageError(self._cause(error)) from None
            self._store, self._has_connected = store, True
            return store

    def _cause(self, error: Exception) -> str:
        return f"{self._location}: {without_secrets(error)}"

    def _older_than(self, seconds: float) -> list[_Call]:
        return [call for call in self._calls.copy() if time.monotonic() - call.started > seconds]

    def is_waiting(self) -> bool:
        return bool(self._older_than(_SLOW))

    def outage(self, probe: Callable[[S3Store], object]) -> str | None:
        """A long request may be a large one, and an idle writer makes none, so a small one is tried."""
        for call in self._older_than(_OUTAGE_AFTER):
            if call.failure:
                return call.failure
        asked = time.monotonic()
        with self._probing:
            if self._probed[0] <= asked:  # those who ask at the same time share one
                cause = None
                try:
                    self._try(probe, _OUTAGE_AFTER)
                except StorageError as error:
                    cause = str(error)
                except (BaseError, OSError) as error:
                    cause = None if classify(error) is Kind.NO_KEY else self._cause(error)
                self._probed = time.monotonic(), cause
            return self._probed[1]

    def give_up(self) -> None:
        if not self._given_up.done():
            self._given_up.set_result(None)
