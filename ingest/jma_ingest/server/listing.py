"""Answer /api/stores, /api/status and /api/times, which say what there is and how fresh it is."""

import json
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from fastapi import APIRouter, Request, Response
from fastapi.responses import JSONResponse

from jma_config.settings import Settings
from jma_ingest.commit.event_log import head_checksums
from jma_ingest.query.options import Query
from jma_ingest.server.descriptions import describe_status, describe_stores, describe_times
from jma_ingest.server.memo import Memo
from jma_ingest.server.parameters import TimesParameters
from jma_ingest.server.queues import WorkQueue
from jma_ingest.server.visits import Visit

_SECONDS_KEPT = 2
_NOT_TO_BE_KEPT = {"Cache-Control": "no-store"}


class _SharedDescription:
    """Every open page asks for the same description after each event, and one reading serves them all.

    It is read again after any event, and otherwise after a few seconds, since time makes a store late.
    """

    def __init__(self, describe: Callable[[Visit], dict[str, Any]]) -> None:
        self._describe = describe
        self._lock = threading.Lock()
        self._description: dict[str, Any] = {}
        self._heads: dict[str, bytes | None] | None = None
        self._expires_at = 0.0

    def __call__(self, visit: Visit) -> dict[str, Any]:
        with self._lock:
            heads = head_checksums(visit.storage)
            if heads != self._heads or time.monotonic() > self._expires_at:
                self._description = self._describe(visit)
                self._heads, self._expires_at = heads, time.monotonic() + _SECONDS_KEPT
            return self._description


def listing_router(settings: Settings, queue: WorkQueue) -> APIRouter:
    router = APIRouter()
    shared_stores = _SharedDescription(describe_stores)
    shared_status = _SharedDescription(partial(describe_status, settings))
    times_memo: Memo[str] = Memo(len)

    @router.get("/api/stores")
    async def stores(request: Request) -> Response:
        """List the stores, with their variables, members, levels and bounds."""
        return JSONResponse(await queue.run(request, shared_stores), headers=_NOT_TO_BE_KEPT)

    @router.get("/api/status")
    async def status(request: Request) -> Response:
        """Say how each store stands against its schedule, as `jma-ingest status --json` does."""
        return JSONResponse(await queue.run(request, shared_status), headers=_NOT_TO_BE_KEPT)

    @router.get("/api/times", openapi_extra=TimesParameters.openapi())
    async def valid_times(request: Request) -> Response:
        """List the last valid times that a store has data for, and its last runs."""
        given = TimesParameters.of_request(request)
        query = Query.of(run=given.run, end=given.end)

        def look_up(visit: Visit) -> str:
            return times_memo.get(
                given, query, visit, lambda: json.dumps(describe_times(given, query, visit))
            )

        return Response(await queue.run(request, look_up), 200, _NOT_TO_BE_KEPT, "application/json")

    return router
