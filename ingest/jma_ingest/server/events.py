"""Answer /api/events with a stream of server-sent events.

Events are in order only within each store. So the id of a message is a whole cursor, with a position in every
store's log, and a client that sends it back as `Last-Event-ID` misses nothing and gets nothing twice.
"""

import asyncio
import json
import time
from collections.abc import AsyncIterator
from typing import Annotated
from urllib.parse import quote, unquote

from fastapi import APIRouter, Header, Request, Response
from fastapi.concurrency import run_in_threadpool

from jma_config.settings import Settings
from jma_config.values import SettingsError
from jma_ingest import times
from jma_ingest.backends import Storage
from jma_ingest.commit.event_log import head_checksums
from jma_ingest.errors import BusyError, StorageError
from jma_ingest.operations.events.cursor import NOW, Cursor
from jma_ingest.operations.events.follower import Follower
from jma_ingest.operations.events.follower import Request as EventRequest
from jma_ingest.operations.events.opening import checked_request
from jma_ingest.operations.events.positions import Position
from jma_ingest.server.parameters import EventParameters
from jma_ingest.server.queues import WorkQueue
from jma_ingest.server.refusals import EVENT_STREAM, EVENTS_PATH, log_seldom
from jma_ingest.server.streaming import ClosingResponse
from jma_ingest.server.visits import Visit, is_store_name

SECONDS_BETWEEN_HEARTBEATS = 10
_SECONDS_BETWEEN_LOOKS_AT_DISK = 0.1
_SECONDS_BETWEEN_LOOKS_AT_BUCKET = 1.0
_EVENTS_AT_ONCE = 100
_MOST_STORES_IN_AN_ID = 500
# nginx would otherwise hold the events back until its buffer is full.
_HEADERS = {"Cache-Control": "no-store", "X-Accel-Buffering": "no"}


def encode_id(cursor: Cursor) -> str:
    """Write a cursor as in "0,radar_1km:3:1704888271204410031", with one such part for each store."""
    parts = (f"{quote(store)}:{segment}:{serial}" for store, (segment, serial) in cursor.positions.items())
    return ",".join([str(cursor.not_before), *parts])


def decode_id(text: str) -> Cursor:
    not_before, *parts = text.split(",")
    try:
        triples = (part.split(":") for part in parts)
        positions = {
            unquote(store): Position(int(segment), int(serial)) for store, segment, serial in triples
        }
        if len(positions) <= _MOST_STORES_IN_AN_ID and all(map(is_store_name, positions)):
            return Cursor(positions, int(not_before))
    except ValueError:
        pass
    raise SettingsError("Last-Event-ID must be what the `id:` line of a message has given")


class _Streams:
    """The open streams share one look at the logs, so that they cost little while nothing happens."""

    def __init__(self, storage: Storage, most: int) -> None:
        self._storage = storage
        self._interval = (
            _SECONDS_BETWEEN_LOOKS_AT_DISK if storage.is_local else _SECONDS_BETWEEN_LOOKS_AT_BUCKET
        )
        self._most, self._open = most, 0
        self._looking = asyncio.Lock()
        self._heads: dict[str, bytes | None] = {}
        self._look_again_at = 0.0

    def open(self, follower: Follower) -> Response:
        """Return a stream of a follower's events, or raise BusyError if there is no room for another."""
        if self._open >= self._most:
            raise BusyError(
                f"the server has {self._most:,} streams of events open, which is half of max_connections"
            )
        self._open += 1
        return ClosingResponse(self._messages(follower), _HEADERS, EVENT_STREAM, self._make_room)

    def _make_room(self) -> None:
        self._open -= 1

    async def _messages(self, follower: Follower) -> AsyncIterator[str]:
        """Yield messages until the client leaves, or until the stores cannot be read."""
        heads_read, next_heartbeat = None, 0.0
        try:
            while True:
                if time.monotonic() >= next_heartbeat:
                    next_heartbeat = time.monotonic() + SECONDS_BETWEEN_HEARTBEATS
                    yield "event: heartbeat\n" + _message({"time": times.iso(time.time())}, follower.cursor)
                if (heads := await self._current_heads()) == heads_read:
                    await asyncio.sleep(self._interval)
                elif events := await run_in_threadpool(follower.take, _EVENTS_AT_ONCE):
                    yield "".join(_message(event, cursor) for event, cursor in events)
                else:
                    heads_read = heads
        except StorageError as error:
            log_seldom(str(error.__cause__ or error))

    async def _current_heads(self) -> dict[str, bytes | None]:
        async with self._looking:
            if time.monotonic() >= self._look_again_at:
                self._heads = await run_in_threadpool(head_checksums, self._storage)
                self._look_again_at = time.monotonic() + self._interval
            return self._heads


def _message(data: object, cursor: Cursor) -> str:
    return f"id: {encode_id(cursor)}\ndata: {json.dumps(data)}\n\n"


def _start_of(since: str | None) -> int | str | None:
    if since is None or since.lower() == NOW:
        return since and NOW
    try:
        return times.parse_or_now(since)
    except ValueError as error:
        raise SettingsError(f"since: {error}") from None


def events_router(settings: Settings, storage: Storage, queue: WorkQueue) -> APIRouter:
    router = APIRouter()
    streams = _Streams(storage, settings.serve.max_connections // 2)

    @router.get(
        EVENTS_PATH,
        response_class=Response,
        responses={200: {"description": "The stream.", "content": {EVENT_STREAM: {}}}},
        openapi_extra=EventParameters.openapi(),
    )
    async def events(
        request: Request,
        last_event_id: Annotated[str | None, Header(description="Go on after this message.")] = None,
    ) -> Response:
        """Give each event as `jma-ingest events --follow` does, and a `heartbeat` every ten seconds."""
        given = EventParameters.of_request(request)
        cursor = decode_id(last_event_id) if last_event_id else None
        wanted = EventRequest(given.store, given.kind, _start_of(given.since))

        def start(visit: Visit) -> Follower:
            return Follower(visit.storage, checked_request(settings, visit.storage, wanted), cursor=cursor)

        return streams.open(await queue.run(request, start))

    return router
