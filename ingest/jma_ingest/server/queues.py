"""Do the work of requests on a few threads, with a bounded number waiting."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from fastapi import Request

from jma_ingest.backends import Storage
from jma_ingest.errors import BusyError, StoppedError
from jma_ingest.server.visits import Visit

Result = TypeVar("Result")

LONGEST_WAIT = 10
"""Work that has not got a thread after this many seconds is refused."""


class WorkQueue:
    """A queue has threads of its own, so that one kind of work cannot hold up another."""

    def __init__(self, work_name: str, storage: Storage, threads: int, most_waiting: int) -> None:
        """`work_name` is a plural, such as "tables", for messages."""
        self._work_name = work_name
        self._storage = storage
        self._threads = ThreadPoolExecutor(threads, work_name)
        self._room = threads + most_waiting

    def visit_of(self, request: Request) -> Visit:
        """Return a request's visit, which is the same in every queue that the request passes through."""
        if not hasattr(request.state, "visit"):
            request.state.visit = Visit(self._storage)
        visit: Visit = request.state.visit
        return visit

    async def run(self, request: Request, work: Callable[[Visit], Result]) -> Result:
        """Return the result of some work. Raise BusyError if the queue is full, or moves too slowly."""
        if not self._room:
            raise self._busy()
        visit = self.visit_of(request)
        job = self._threads.submit(visit.do, work)
        self._room -= 1
        outcome = asyncio.wrap_future(job)
        outcome.add_done_callback(self._make_room)
        leaving = asyncio.create_task(_client_leaves(request))
        try:
            either = outcome, leaving
            done, _ = await asyncio.wait(either, timeout=LONGEST_WAIT, return_when=asyncio.FIRST_COMPLETED)
            if not done and job.cancel():  # A job that has begun cannot be cancelled, and is left to finish.
                raise self._busy()
            if not done:
                await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
            if not outcome.done():
                raise StoppedError("the client has left")
            return outcome.result()
        finally:
            leaving.cancel()
            if not job.done():
                job.cancel()
                visit.storage.is_abandoned = True

    def _make_room(self, outcome: "asyncio.Future[Result]") -> None:
        self._room += 1
        if not outcome.cancelled():
            outcome.exception()  # Otherwise asyncio would log the error of work that was abandoned.

    def _busy(self) -> BusyError:
        return BusyError(f"the server is busy with other {self._work_name}; try again shortly")


async def _client_leaves(request: Request) -> None:
    while (await request.receive())["type"] != "http.disconnect":
        pass
