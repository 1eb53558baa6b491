"""Send an answer piece by piece, and give back what it holds however it ends."""

from collections.abc import Callable, Mapping

from starlette.responses import ContentStream, StreamingResponse
from starlette.types import Receive, Scope, Send


class ClosingResponse(StreamingResponse):
    """If the client leaves, Starlette drops the generator, whose own `finally` then runs late or never."""

    def __init__(
        self,
        pieces: ContentStream,
        headers: Mapping[str, str],
        media_type: str | None,
        close: Callable[[], None],
        status: int = 200,
    ) -> None:
        super().__init__(pieces, status, headers, media_type)
        self._close = close

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        # From version 2.4 of ASGI on, Starlette does not listen for the client's leaving, and expects `send`
        # to raise an error. uvicorn 0.30 claims that version but raises none, so a stream would never end.
        asgi = {**scope["asgi"], "spec_version": "2.3"}
        try:
            await super().__call__({**scope, "asgi": asgi}, receive, send)
        finally:
            self._close()
