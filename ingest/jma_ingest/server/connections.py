"""Bound the number of connections, and close those on which no request comes.

uvicorn's own limit refuses every request once it is reached, and it waits for ever for a request to arrive.
A few hundred idle connections would then shut everybody out.

uvicorn lets us give it a class of our own, but does not document the attributes and methods that this one
takes from `H11Protocol`. So look at them again when uvicorn changes.
"""

import asyncio
from typing import ClassVar

from starlette.types import ASGIApp, Receive, Scope, Send
from uvicorn.protocols.http.h11_impl import H11Protocol

from jma_config.serving import Serving
from jma_ingest.server.app import guarded
from jma_ingest.server.refusals import log_seldom, refusal

SECONDS_TO_ASK = 10
"""A client has this long to send the whole of each request."""
SURPLUS_CONNECTIONS = 100
"""This many connections beyond the limit are told why they are refused. Any more are just closed."""
_SECONDS_FOR_SURPLUS = 1


class BoundedConnection(H11Protocol):
    most_connections: ClassVar[int]
    app_for_surplus: ClassVar[ASGIApp]

    _request_deadline: asyncio.TimerHandle | None = None

    @classmethod
    def limited_by(cls, serving: Serving) -> type["BoundedConnection"]:
        """Return a subclass for one server, since uvicorn takes a class and makes the instances itself."""

        async def refuse(scope: Scope, receive: Receive, send: Send) -> None:
            reason = f"{_full_at(serving.max_connections)}; try again shortly"
            await refusal(503, reason, {"Connection": "close"})(scope, receive, send)

        limits = {"most_connections": serving.max_connections, "app_for_surplus": guarded(refuse, serving)}
        return type(cls.__name__, (cls,), limits)

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        surplus = len(self.connections) - self.most_connections
        if surplus <= 0:
            self._await_request(SECONDS_TO_ASK)
            return
        log_seldom(_full_at(self.most_connections))
        self.app = type(self).app_for_surplus
        self._await_request(_SECONDS_FOR_SURPLUS if surplus <= SURPLUS_CONNECTIONS else 0)

    def on_response_complete(self) -> None:
        super().on_response_complete()
        self._await_request(SECONDS_TO_ASK)

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        if self._request_deadline:
            self._request_deadline.cancel()

    def shutdown(self) -> None:
        """Close at once when the server stops. A stream of events would never end, and no request writes."""
        self.transport.abort()

    def _await_request(self, seconds: float) -> None:
        if self._request_deadline:
            self._request_deadline.cancel()
        self._request_deadline = self.loop.call_later(seconds, self._close_unless_answering)

    def _close_unless_answering(self) -> None:
        if self.cycle is None or self.cycle.response_complete:
            self.transport.close()


def _full_at(connections: int) -> str:
    return f"the server has all the {connections:,} connections that max_connections allows"
